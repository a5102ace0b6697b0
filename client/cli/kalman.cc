#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/filter_options.h"
#include "client/cli/filter_results.h"
#include "client/cli/survey_options.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov kalman --grid 0:30:120,0:20:80 --kernel 'exponential(length=5,variance=1e-4)' \
    --rays rays.csv --series times.csv --noise-sd 0.01 --smooth --variance --out out
  hcov kalman --points nodes.csv:x,y --kernel 'gaussian(length=0.2)' --transition F.mtx \
    --operator H.mtx --series heat.npy --noise 0.01 --prior-mean start.npy --out out)";

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const auto [prior, setup, steps] = ReadFilterProblem(inputs, service);
  outputs.Locate(prior);
  FilterResults results(inputs, prior, outputs);
  const client::FilterResult result =
      service->RunFilter(prior.model, setup, steps.series, steps.schedule, results.wanted(),
                         Calling(arguments).options());
  results.Finish(result, /*ahead=*/0, steps);
}

}  // namespace

Command KalmanCommand() {
  Option series = SeriesOption();
  series.required = true;
  const OptionGroup own = {"Series", {series}};
  return {"kalman",
          "Run a Kalman filter or smoother over a series of observations",
          {ProcessOptions(), MeasurementOptions(), DynamicsOptions(), own,
           FilterResultOptions(/*takes_steps=*/true), HistoryOptions(), CommonOptions(),
           RunOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli

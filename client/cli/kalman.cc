#include "client/cli/connection.h"
#include "client/cli/filter_options.h"
#include "client/cli/progress.h"
#include "client/cli/survey_options.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov kalman --grid 0:30:120,0:20:80 --kernel 'exponential(length=5,variance=1e-4)' \
    --rays rays.csv --series times.csv --noise-sd 0.01 --variance --plot --out out
  hcov kalman --points nodes.csv:x,y --kernel 'gaussian(length=0.2)' --transition F.mtx \
    --operator H.mtx --series heat.npy --noise 0.01 --prior-mean start.npy --out out)";

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  outputs.Locate(prior);
  client::FilterSetup setup;
  const Count observations = ReadMeasurement(inputs, prior, setup.measurement);
  const Matrix series = ReadSeries(inputs, observations);
  setup.noise = ReadSeriesNoise(inputs, observations, series);
  ReadDynamics(inputs, prior, setup);

  const client::FilterResult result =
      service->RunFilter(prior.model, setup, series, {.variance = arguments.Has("--variance")},
                         ProgressBar().CallOptions());
  FinishFilter(result, /*ahead=*/0, inputs, outputs);
}

}  // namespace

Command KalmanCommand() {
  Option series = SeriesOption();
  series.required = true;
  const OptionGroup own = {"Series", {series, FilterVarianceOption()}};
  return {"kalman",
          "Run a Kalman filter over a series of observations",
          {ModelOptions(), MeasurementOptions(), DynamicsOptions(), own, CommonOptions(),
           ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli

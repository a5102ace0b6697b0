#include "hcov/detail/jobs.h"

#include "core/algebra/algebra.h"
#include "core/fit/fit.h"
#include "core/kalman/fit.h"
#include "core/kalman/run.h"
#include "core/nonlinear/invert.h"
#include "core/posterior/condition.h"
#include "core/sampling/draws.h"

namespace hcov {
namespace {

template <typename Work>
auto OnItsOwn(const Context& context, const Work& work) {
  OwnResources resources(context);
  auto result = work(resources);
  Report report = resources.report();
  report.cache = CacheOutcome::kBuilt;
  return Reported<decltype(result)>{std::move(result), std::move(report)};
}

}  // namespace

Reported<Matrix> Multiply(const Prior& prior, const Array& x, const Context& context) {
  return OnItsOwn(context, [&](Resources& own) { return Multiply(own, prior, x); });
}

Reported<Solution> Solve(const Prior& prior, const LinearSystem& system, const Context& context) {
  return OnItsOwn(context, [&](Resources& own) { return Solve(own, prior, system); });
}

Reported<Answer> Condition(const Prior& prior, const Survey& survey, const Data& data,
                           const Wanted& wanted, const Context& context) {
  return OnItsOwn(context,
                  [&](Resources& own) { return Condition(own, prior, survey, data, wanted); });
}

Reported<NonlinearAnswer> InvertNonlinear(const Prior& prior, const ForwardModel& model,
                                          const Survey& survey, const Data& data,
                                          const Wanted& wanted, const NonlinearOptions& options,
                                          const Context& context) {
  return OnItsOwn(context, [&](Resources& own) {
    return InvertNonlinear(own, prior, model, survey, data, wanted, options);
  });
}

Reported<Matrix> DrawPrior(const Prior& prior, const Draws& draws, const Values& prior_mean,
                           const Context& context) {
  return OnItsOwn(context,
                  [&](Resources& own) { return DrawPrior(own, prior, draws, prior_mean); });
}

Reported<FitResult> Fit(const Prior& prior, const Survey& survey, const Data& data,
                        const FitOptions& options, const Context& context) {
  return OnItsOwn(context, [&](Resources& own) { return Fit(own, prior, survey, data, options); });
}

Reported<FilterEstimate> RunFilter(const Prior& prior, const FilterSetup& setup,
                                   const Array& series, bool with_variance,
                                   const Context& context) {
  return RunFilter(prior, setup, Series{series}, {.variance = with_variance}, context);
}

Reported<FilterEstimate> RunFilter(const Prior& prior, const FilterSetup& setup,
                                   const Series& series, const FilterOutputs& outputs,
                                   const Context& context) {
  const FilterWork work = {.series = series, .outputs = outputs};
  return OnItsOwn(context,
                  [&](Resources& own) { return RunFilter(own, prior, setup, work).estimate; });
}

Reported<FitResult> FitFilter(const Prior& prior, const FilterSetup& setup, const Series& series,
                              const std::vector<std::string>& fixed, const Context& context) {
  return OnItsOwn(context,
                  [&](Resources& own) { return FitFilter(own, prior, setup, series, fixed); });
}

}  // namespace hcov

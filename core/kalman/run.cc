#include "core/kalman/run.h"

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/validate.h"
#include "core/kalman/follow.h"
#include "core/model/dense_fallback.h"
#include "core/posterior/aggregates/parts.h"

namespace hcov {
namespace {

void CheckHistory(const FilterWork& work, Index steps) {
  const FilterOutputs& outputs = work.outputs;
  const bool has_history = outputs.history != History::kNone;
  RequireIn("history", !has_history || work.saved == nullptr,
            "requested of a long-lived filter; run the whole series instead");
  RequireIn("history", !has_history || steps > 0, "requested of a series without steps");
  RequireIn("steps", has_history || outputs.steps.empty(), "given, but no history is requested");
  Index last = 0;
  for (const Index step : outputs.steps) {
    RequireIn("steps", step > last && step <= steps,
              "{}; they must ascend, from 1 to the number of steps, {}", step, steps);
    last = step;
  }
}

// A history that the caller gets whole.
class KeptHistory {
 public:
  KeptHistory(const Resources& resources, const FilterOutputs& outputs, Index unknowns,
              Index steps) {
    const Index count = outputs.steps.empty() ? steps : std::ssize(outputs.steps);
    room_ = resources.Reserve(
        fmt::format(
            "history: {} steps of {} unknowns (choose fewer steps, or take them as they come)",
            count, unknowns),
        (outputs.variance ? 16 : 8) * static_cast<double>(count) * static_cast<double>(unknowns));
    means = LargeMatrix(unknowns, count);
    if (outputs.variance) variances = LargeMatrix(unknowns, count);
  }

  void Put(Index first, ConstMatrixRef some_means, ConstMatrixRef some_variances) {
    means.middleCols(first, some_means.cols()) = some_means;
    if (variances.size() > 0) variances.middleCols(first, some_means.cols()) = some_variances;
  }

  Matrix means;
  Matrix variances;

 private:
  Lease room_;
};

}  // namespace

FilterAnswer RunFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                       const FilterWork& work) {
  const Series series = work.series.value_or(Series());
  FilterInput input(prior, setup, work.saved == nullptr ? &series : nullptr);
  RequireIn("ahead", work.ahead >= 0, "{}; it must be at least 0", work.ahead);
  Array none = Matrix(0, input.rows());
  none.is_vector = false;
  const SeriesSteps given(resources, input, work.series ? series : Series{none},
                          work.now ? work.now : setup.start);
  const FilterSteps steps = given.steps();
  CheckHistory(work, steps.size());
  RequireOrdinary(input.model, "a filter needs");

  const FilterOutputs& outputs = work.outputs;
  std::optional<AggregateParts> aggregates;
  if (outputs.aggregates) {
    aggregates.emplace(resources, input.model, Aggregates{outputs.aggregates->form, false},
                       input.rows());
  }
  FilterTask task = {input, work, steps, aggregates ? &aggregates->matrix() : nullptr,
                     outputs.on_history};
  std::optional<KeptHistory> kept;
  if (outputs.history != History::kNone && !task.history) {
    kept.emplace(resources, outputs, input.model.size(), steps.size());
    task.history = std::bind_front(&KeptHistory::Put, &*kept);
  }

  FilterAnswer answer;
  if (input.setup.algorithm != FilterAlgorithm::kRandomWalk) {
    // The basis limits the accuracy, so a dense operator would not help.
    answer = RunTransition(resources, task);
  } else if (!task.is_repeatable()) {
    answer = RunWalk(resources, task);
  } else {
    WithDenseFallback(resources, Prior(input.model), input.model.size(), [&](const Prior& tried) {
      std::optional<Prior>& initial = input.setup.initial_covariance;
      if (initial && initial->method == input.model.method) initial->method = tried.method;
      input.model.method = tried.method;
      answer = RunWalk(resources, task);
    });
  }
  RequireFiniteResult(answer.estimate.mean);
  RequireFiniteResult(answer.estimate.variance);
  answer.time = given.end();
  answer.estimate.times =
      steps.size() > 0 ? given.times()
                       : Vector::Constant(1, given.end().value + static_cast<double>(work.ahead));
  if (kept) {
    answer.estimate.means = std::move(kept->means);
    answer.estimate.variances = std::move(kept->variances);
  }
  return answer;
}

}  // namespace hcov

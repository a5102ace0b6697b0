#include "core/inference/design.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/validate.h"
#include "core/inference/posterior.h"

namespace hcov {
namespace {

// Once misses lead by so many, the rest would mostly have to be scored twice.
constexpr Index kDecisiveMisses = 3;

SurveyScore Evaluate(const Posterior& posterior, const DesignGoal& goal, const Context& context) {
  if (goal.by_variance()) {
    const PosteriorVariance result = posterior.Variance(context, goal.tolerance);
    return {result.variance.mean(), result.ErrorAt(goal.tolerance)};
  }
  const Vector data = Multiply(posterior.projection().measurement(), goal.truth);
  Require(data.allFinite(), "truth: the data H truth overflow; rescale it");
  PosteriorMean result = posterior.Mean(data, goal.prior_mean, context, goal.tolerance);
  result.mean -= goal.truth;
  return {result.mean.stableNorm() / goal.truth.stableNorm(), result.error_estimate};
}

}  // namespace

void DesignGoal::Check() const {
  RequireFinite("truth", truth);
  RequireFinite("prior_mean", prior_mean);
  Require(by_variance() || (truth.array() != 0).any(),
          "truth: 0 everywhere; a score is relative to its norm, so it must have another value");
}

SurveyScore ScoreSurvey(std::shared_ptr<const Covariance> prior,
                        std::shared_ptr<const SparseMatrix> measurement, const Noise& noise,
                        Drift drift, const DesignGoal& goal, const Context& context) {
  Indices rows = AllIndices(measurement->rows());
  CheckSurvey(*measurement, noise, drift, rows);
  const auto projection =
      std::make_shared<const Projection>(std::move(prior), std::move(measurement), context);
  // The input has passed, so what is refused from here on is a flaw of the survey itself.
  try {
    const Posterior posterior(projection, noise, std::move(drift), std::move(rows), context);
    SurveyScore score = Evaluate(posterior, goal, context);
    Require(std::isfinite(score.value) && std::isfinite(score.error_estimate),
            "its score overflows; rescale the input");
    return score;
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kNumerical) return {.failure = error.what()};
    if (error.code() != ErrorCode::kInvalidArgument) throw;
    return {.error_estimate = 0, .failure = error.what()};
  }
}

double RescoreSurveys(std::vector<SurveyScore>& scores, double tolerance, bool may_tighten,
                      const std::function<SurveyScore(Index, const Context&)>& score,
                      const Context& context) {
  Indices pending = AllIndices(std::ssize(scores));
  std::erase_if(pending, [&](Index i) { return scores[i].error_estimate <= tolerance; });
  const auto count = static_cast<double>(scores.size());
  double done = count - static_cast<double>(pending.size());
  Context quiet = context;
  quiet.on_progress = nullptr;

  double worst = 0;
  double worst_with_value = 0;
  Index lead_of_misses = 0;
  for (const Index i : pending) {
    context.Report("scoring", done++ / count);
    scores[i] = score(i, quiet);
    const double error = scores[i].error_estimate;
    worst = std::max(worst, error);
    // A singular survey says little about the operator, and must not hand the rest a slow one.
    if (!scores[i].failure.empty()) continue;
    worst_with_value = std::max(worst_with_value, error);
    lead_of_misses += error > tolerance ? 1 : -1;
    if (may_tighten && lead_of_misses >= kDecisiveMisses) return worst_with_value;
  }
  return worst;
}

}  // namespace hcov

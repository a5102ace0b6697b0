#pragma once

#include <functional>
#include <limits>
#include <memory>
#include <string>
#include <vector>

#include "core/inference/drift.h"
#include "core/operator/covariance.h"
#include "core/operator/noise.h"

// Survey design: scores of candidate surveys against one prior. Lower is better.

namespace hcov {

/// What surveys are scored by. It refers to the caller's vectors.
struct DesignGoal {
  /// If empty, a score is the mean posterior variance. Otherwise it is ‖mean − truth‖ / ‖truth‖,
  /// for the posterior mean from the data H truth.
  ConstVectorRef truth;
  /// s₀; empty stands for zero.
  ConstVectorRef prior_mean;
  /// What the inversion behind a score is to meet.
  double tolerance = 1;

  bool by_variance() const { return truth.size() == 0; }
  /// Refuses values that are not finite, and a truth of zeros.
  void Check() const;
};

/// As constructed, it stands for a survey that has not been tried.
struct SurveyScore {
  double value = std::numeric_limits<double>::quiet_NaN();
  /// That of the inversion. For a failure it is 0, or infinite if compression may be the cause.
  double error_estimate = std::numeric_limits<double>::infinity();
  std::string failure = {};  ///< Why there is no value.
};

/// A survey that is singular or cannot identify the drift gets a failure. Bad input is refused.
SurveyScore ScoreSurvey(std::shared_ptr<const Covariance> prior,
                        std::shared_ptr<const SparseMatrix> measurement, const Noise& noise,
                        Drift drift, const DesignGoal& goal, const Context& context);

/// One attempt of TightenUntil: replaces each of `scores` that misses the tolerance by what `score`
/// gives for its index, and returns the largest error among those. If `may_tighten`, it stops
/// early on finding that the operator is too loose for most.
double RescoreSurveys(std::vector<SurveyScore>& scores, double tolerance, bool may_tighten,
                      const std::function<SurveyScore(Index, const Context&)>& score,
                      const Context& context);

}  // namespace hcov

#pragma once

#include <limits>
#include <string>
#include <vector>

#include "core/base/resources.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/drift.h"
#include "hcov/detail/model.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// y = H s + v, with s ~ N(Xβ, diag(scale) K diag(scale)) and v ~ N(0, R).
struct FitProblem {
  const Points& points;
  Kernel kernel;                              ///< The form to fit, and where the search begins.
  Vector scale = {};                          ///< Empty for none.
  const SparseMatrix* measurement = nullptr;  ///< Null for values at the points themselves.
  Noise noise = {};  ///< Where its search begins. One that varies is fitted by a factor.
  const Drift& drift;
  Vector observations;  ///< Less what the prior mean explains. NaN where missing.
  Method method = Method::kAuto;
  /// Of the log-likelihood, over the number of observations.
  double tolerance = 1e-6;
};

/// Maximizes the restricted likelihood. Nothing built for a trial outlives it. The result has a
/// term for each product of the kernel, in the order in which they were written.
FitResult Maximize(const Resources& resources, const FitProblem& problem,
                   const FitOptions& options);

}  // namespace hcov

#pragma once

#include <limits>
#include <string>
#include <vector>

#include "core/base/sparse.h"
#include "core/inference/drift.h"
#include "core/inference/sampling/sampler.h"
#include "core/kernel/kernel.h"
#include "core/operator/noise.h"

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
  /// The kernel as it was written, which numbers its terms. If empty, Kernel::ToString() does.
  std::string expression = {};
};

struct FitOptions {
  /// "noise", "variance", "length", "angle", "nu" or "alpha"; "length2" is the second term's alone.
  std::vector<std::string> fixed = {};
  /// 0 chooses, and leaves one out where it can.
  Index folds = 0;
  Method method = Method::kAuto;
  /// Of the log-likelihood, over the number of observations.
  double tolerance = 1e-6;
  Reserver reserve = [](double /*bytes*/) { return nullptr; };
};

struct FittedParameter {
  std::string name;
  double value = 0;
  double standard_error = std::numeric_limits<double>::quiet_NaN();
  bool on_bound = false;
};

/// Predictions of observations from the others. NaN where missing, or not validated.
struct CrossValidation {
  Index folds = 0;
  Vector residuals;
  Vector standardized;
};

struct FitResult {
  Kernel kernel;
  double noise = 0;           ///< The variance, or the factor on noise that varies.
  double log_likelihood = 0;  ///< Restricted, and of the exact model.
  double error_estimate = std::numeric_limits<double>::infinity();  ///< In the tolerance's sense.
  std::vector<FittedParameter> parameters = {};                     ///< The free ones.
  Vector drift = {};  ///< In the order of Drift::names().
  int evaluations = 0;
  Method method = Method::kDense;
  CrossValidation validation = {};
  std::vector<std::string> warnings = {};
};

/// Maximizes the restricted likelihood. Nothing built for a trial outlives it.
FitResult Fit(const FitProblem& problem, const FitOptions& options, const Context& context);

}  // namespace hcov

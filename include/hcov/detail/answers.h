#pragma once

#include <memory>

#include "hcov/detail/kernel.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/method.h"

namespace hcov {

struct PosteriorMean {
  Vector mean;
  Vector drift = {};  ///< Coefficients, in the order of Drift::names().
  /// Of the mean, relative to its variation about its average.
  double error_estimate = std::numeric_limits<double>::infinity();
  double rms_misfit = 0;  ///< Of H * mean against the observations.
  int iterations = 0;     ///< None for a direct solve.
  std::optional<double> reduced_chi_square = {};
  Vector sources = {};  ///< Of an inversion: w = Hᵀ ξ, which makes the mean s₀ + X β + Q w.
};

struct PosteriorVariance {
  Vector variance;
  /// The least tolerance that it meets.
  double error_estimate = std::numeric_limits<double>::infinity();
  /// The largest error over the prior variance; over the largest posterior one where there is none.
  double error_of_prior = std::numeric_limits<double>::infinity();
  /// If it was estimated from draws: the root mean square of its relative standard errors.
  double sampling_error = 0;

  double ErrorAt(double tolerance) const;
  std::size_t bytes() const { return BytesOf(variance); }
};

/// What the posterior of aggregates has that does not depend on the data.
struct AggregateUncertainty {
  Vector variance;
  Vector prior_variance;  ///< Empty for a generalized covariance.
  Matrix covariance;      ///< Empty unless asked for.
  /// Relative to the prior variance, or the largest posterior variance where there is none; to as
  /// little as 0.001 of that where 100 times the posterior variance is less.
  double error_estimate = 0;
  /// If asked for: how far each estimate (a row) follows a change in each true aggregate.
  Matrix averaging_kernel = {};

  std::size_t bytes() const {
    return BytesOf(variance) + BytesOf(prior_variance) + BytesOf(covariance) +
           BytesOf(averaging_kernel);
  }
};

/// What was not asked for is empty.
struct Diagnostics {
  std::optional<double> log_likelihood = {};  ///< Restricted, as that of a fit.
  Vector weights = {};                        ///< ξ, with 0 for a missing observation.
  Matrix drift_covariance = {};
  double error_estimate = 0;
};

/// The posterior. What was not asked for is empty or null.
struct Answer {
  PosteriorMean mean = {};
  std::vector<std::string> drift_names = {};
  std::shared_ptr<const PosteriorVariance> variance = nullptr;
  Matrix draws = {};  ///< A column each.
  Vector aggregate_means = {};
  std::shared_ptr<const AggregateUncertainty> aggregates = nullptr;
  /// The trace of the averaging kernel. A direct inversion gives it with a variance or aggregates.
  std::optional<double> signal_degrees_of_freedom = {};
  bool direct = true;  ///< Whether the system was factored.
  Diagnostics diagnostics = {};
};

struct Solution {
  Matrix x;
  /// Against the true kernel, in the worst column: that measured, with the operator's own error.
  double residual = std::numeric_limits<double>::infinity();
  /// Of the absolute value; set if asked for.
  std::optional<double> log_determinant = std::nullopt;
  /// The larger of the residual and the log-determinant's error over the number of points.
  double error_estimate = std::numeric_limits<double>::infinity();
  bool direct = true;
  std::string_view preconditioner = {};  ///< Such as "strong skeleton".
  int iterations = 0;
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
  /// Over those that were validated; NaN if none was.
  double rms_error = 0;
  double mean_absolute_error = 0;
  double standardized_mean = 0;
  double standardized_deviation = 0;
  double coverage = 0;  ///< The share within their 95% interval.
};

/// What a fit gives one prior that has no parts. A kernel is empty if there is none.
struct FittedTerm {
  std::string kernel = {};
  std::string time_kernel = {};
  double multiple = 1;            ///< In place of the one that was given.
  Matrix coregionalization = {};  ///< B, for a prior of several variables.
};

struct FitResult {
  Kernel kernel;
  double noise = 0;           ///< The variance, or the factor on noise that varies.
  double log_likelihood = 0;  ///< Restricted, and of the exact model.
  double error_estimate = std::numeric_limits<double>::infinity();  ///< In the tolerance's sense.
  std::vector<FittedParameter> parameters = {};                     ///< The free ones.
  Vector drift = {};
  std::vector<std::string> drift_names = {};
  int evaluations = 0;
  Method method = Method::kDense;
  CrossValidation validation = {};
  std::vector<std::string> warnings = {};
  /// In the order in which the parts were given. Noise that is no prior has one, its `noise`.
  std::vector<FittedTerm> prior_terms = {};
  std::vector<FittedTerm> noise_terms = {};
};

}  // namespace hcov

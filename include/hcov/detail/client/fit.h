#pragma once

#include <optional>
#include <string>
#include <vector>

#include "hcov/detail/client/model.h"
#include "hcov/detail/client/report.h"

namespace hcov::client {

struct FitOptions {
  /// H. By default the observations are values at the model's own points.
  std::optional<MeasurementOperator> measurement = {};
  Noise noise = 0.0;  ///< Where its search begins. An array or matrix is fitted by one factor.
  Drift drift = Trend::kConstant;
  PriorMean prior_mean = 0.0;
  /// "noise", "variance", "length", "angle", "nu" or "alpha"; "length2" is the second term's alone.
  /// The name of a block or "noise" may go before them, as in "flux.time_length", or stand alone.
  std::vector<std::string> fixed = {};
  Index folds = 0;  ///< For cross-validation. 0 chooses, and leaves one out where it can.
};

struct FittedParameter {
  std::string name;
  double value = 0;
  double standard_error = 0;  ///< NaN where the likelihood gives none.
  bool on_bound = false;
};

struct CrossValidation {
  Index folds = 0;
  double rms_error = 0;
  double mean_absolute_error = 0;
  double standardized_mean = 0;
  double standardized_deviation = 0;
  double coverage = 0;  ///< The share of the observations within their 95% interval.
  /// Each observation less its prediction, and that over its standard deviation: two columns.
  Matrix residuals;
};

struct FitResult {
  std::string kernel;  ///< Ready for Model::kernel.
  double noise = 0;    ///< The variance, or the factor on an array or matrix.
  double log_likelihood = 0;
  std::vector<FittedParameter> parameters;
  int evaluations = 0;
  Vector drift;  ///< Coefficients, in the order of report.drift_names.
  CrossValidation validation;
  Report report;
  /// For each model without parts that the prior, or the noise, is made of, in the order given.
  std::vector<FittedTerm> prior_terms = {};
  std::vector<FittedTerm> noise_terms = {};
};

/// A number that is 0 stands for its default.
struct VariogramOptions {
  Index bins = 0;         ///< 15
  double max_lag = 0;     ///< A third of the diagonal of the box around the sites.
  Array directions = {};  ///< A vector per row. By default all directions count as one.
  /// In degrees. In the plane 90 over the number of directions, and otherwise 22.5.
  double angle_tolerance = 0;
  Drift drift = Trend::kConstant;  ///< The values are taken less their least-squares fit by it.
  /// If set, the model's kernel with this much noise is compared.
  std::optional<double> model_noise = {};
};

/// The first four have a row per bin and a column per direction. A bin without pairs has NaN.
struct VariogramResult {
  Matrix pairs;
  Matrix lags;  ///< Their mean distance.
  Matrix semivariances;
  Matrix model;   ///< At those lags; empty unless asked for.
  Matrix curves;  ///< The same at even lags, which are its first column.
  Report report;
};

/// The model with such terms in place of its own. A published model that has parts must be the
/// only published one in it.
Model Refitted(Model model, const std::vector<FittedTerm>& terms);

}  // namespace hcov::client

#pragma once

#include <string>
#include <vector>

#include "core/fit/parameters.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// The overall scale that is profiled out, at the summit and as a function of the coordinates.
struct ProfiledScale {
  double value = 1;
  std::function<double(const Vector&)> at;
  double log_variance = 0;  ///< Of its logarithm, were the coordinates known.
};

struct Estimates {
  /// Of Parameters::list(): to six digits, with long axes first and angles in [0, 180).
  Vector values;
  /// The same in the order of the terms, with their standard errors.
  std::vector<FittedParameter> parameters;
};

/// Warns of parameters that ended on a bound, and of those that the data do not determine.
Estimates Summarize(const Parameters& parameters, const Summit& summit, const ProfiledScale& scale,
                    std::vector<std::string>& warnings);

}  // namespace hcov

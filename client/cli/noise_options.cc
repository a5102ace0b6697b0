#include "client/cli/noise_options.h"

#include <cmath>

#include "core/base/error.h"

namespace hcov::cli {

client::Noise ReadNoise(Inputs& inputs, const Count& count, const NoiseRules& rules) {
  const Arguments& arguments = inputs.arguments();
  const std::string option = arguments.AtMostOneOf({"--noise", "--noise-sd"});
  if (option.empty()) return 0.0;
  const bool is_deviation = option == "--noise-sd";
  const auto to_variance = [&](double value, const std::string& place) {
    Require(value >= 0 || (rules.allow_negative && !is_deviation),
            "{}: {}{}; it must be a number that is not negative", option, value, place);
    return is_deviation ? value * value : value;
  };
  if (arguments.IsNumber(option)) return to_variance(arguments.Number(option).value_or(0), "");

  Matrix values = inputs.Rows(option, count, /*allow_missing=*/rules.observations != nullptr);
  if (values.cols() > 1) {
    if (!is_deviation && values.cols() == count.size) return client::FullNoise{std::move(values)};
    inputs.RefuseShape(option, values.rows(), values.cols(),
                       "it must be one column, or for --noise a square matrix");
  }
  for (Index row = 0; row < count.size; ++row) {
    double& value = values(row, 0);
    // A missing observation needs no noise; its row is dropped, so any value will do.
    if (std::isnan(value) && rules.observations != nullptr &&
        std::isnan((*rules.observations)[row])) {
      value = 1;
    }
    value = to_variance(value, value >= 0 ? "" : fmt::format(" in row {}", row + 1));
  }
  return client::DiagonalNoise{std::move(values)};
}

}  // namespace hcov::cli

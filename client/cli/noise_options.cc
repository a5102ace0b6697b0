#include "client/cli/noise_options.h"

#include <cmath>

#include "client/cli/geology_options.h"
#include "core/base/error.h"

namespace hcov::cli {

namespace {

client::Noise ReadNumbers(Inputs& inputs, const Count& count, const NoiseRules& rules) {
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
  if (std::optional<Vector> each = ReadPerVariable(arguments, option, count.variables)) {
    for (double& value : *each) value = to_variance(value, "");
    return client::DiagonalNoise{
        Matrix(each->transpose().replicate(count.size / count.variables, 1).reshaped())};
  }

  Table table = inputs.ReadRows(option, count, /*allow_missing=*/rules.observations != nullptr);
  if (table.is_sparse && !is_deviation && count.size > 1 && table.rows() == count.size &&
      table.cols() == count.size) {
    return client::Model{.sparse_covariance = table.sparse};
  }
  Matrix values = inputs.Fitted(option, count, std::move(table));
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

client::Model AsModel(const client::Noise& noise, Index rows) {
  if (const auto* model = std::get_if<client::Model>(&noise)) return *model;
  if (const auto* full = std::get_if<client::FullNoise>(&noise))
    return {.covariance = full->covariance};
  SparseMatrix diagonal(rows, rows);
  diagonal.setIdentity();
  if (const auto* each = std::get_if<client::DiagonalNoise>(&noise)) {
    diagonal.coeffs() = each->variances.values().col(0).array();
    return {.sparse_covariance = diagonal};
  }
  return {.multiple = std::get<double>(noise), .sparse_covariance = diagonal};
}

}  // namespace

client::Noise ReadNoise(Inputs& inputs, const Count& count, const NoiseRules& rules) {
  const Arguments& arguments = inputs.arguments();
  client::Noise numbers = ReadNumbers(inputs, count, rules);
  const bool has_points = arguments.Has("--noise-points");
  if (!arguments.Has("--noise-kernel")) {
    Require(!has_points, "--noise-points needs --noise-kernel");
    return numbers;
  }
  const Matrix places = has_points ? inputs.Rows("--noise-points", count) : rules.places;
  Require(places.size() > 0,
          "--noise-kernel needs --noise-points, or the observations' times or sites");
  client::Model kernel = {.points = places,
                          .lonlat = rules.lonlat && places.cols() == 2,
                          .kernel = arguments.Text("--noise-kernel")};
  if (!arguments.Has("--noise") && !arguments.Has("--noise-sd")) return kernel;
  return client::Model{.parts = {std::move(kernel), AsModel(numbers, count.size)}};
}

}  // namespace hcov::cli

#pragma once

#include <cstdint>
#include <string>

#include "hcov/detail/client/client.h"
#include "tests/support/dense_reference.h"

namespace hcov::testing {

/// Uniform in [-0.5, 0.5).
Matrix RandomMatrix(Index rows, Index columns, std::uint64_t seed);

double RelativeError(const Matrix& actual, const Matrix& expected);

/// The dense Q of a model.
Matrix ReferenceCovariance(const client::Model& model);

/// An inversion as a client states it. It starts as a crosswell survey of 30 rays on a grid large
/// enough for H² to have a far field.
struct Scenario {
  explicit Scenario(const std::string& method);

  /// Gives the cell centres as points, and the rays as their matrix.
  void UsePoints();

  client::InvertResult Run(const client::Client& client) const;
  /// Runs, and expects the dense reference's answer within the tolerance.
  client::Report RunAndCheck(const client::Client& client) const;
  reference::Inversion Expected() const;

  client::Model model;
  client::Survey survey;
  Vector observations;
  client::InvertOptions options = {.variance = true};
};

}  // namespace hcov::testing

#pragma once

#include <functional>
#include <optional>

#include "hcov/detail/client/client.h"

namespace hcov::client {

/// The field is s = g(z), where the model, the drift and the prior mean describe z.
struct Transform {
  /// The numbers are those of the protocol.
  enum class Kind : std::uint8_t { kNone = 0, kLog = 1, kSoftplus = 2, kInterval = 3 };

  Kind kind = Kind::kLog;
  double lower = 0;  ///< These two are for an interval.
  double upper = 0;
  std::string part = {};  ///< A block of the model; empty for all unknowns.
};

/// A matrix that is known by its products with blocks of columns.
struct Products {
  std::function<Matrix(const Matrix&)> apply;
  std::function<Matrix(const Matrix&)> apply_transposed;
};

/// A row per observation and a column per unknown.
using Jacobian = std::variant<Matrix, SparseMatrix, Products>;

/// The data that a field s gives. It runs on the thread that calls InvertNonlinear. With nothing
/// set, the survey has a fixed H.
struct ForwardModel {
  /// A column of predictions for each column of fields, with NaN where a run fails. An exception
  /// fails them all; at the start it ends the call.
  std::function<Matrix(const Matrix& fields)> run = nullptr;
  /// Null for differences along modes of the prior.
  std::function<Jacobian(const Vector& field)> jacobian = nullptr;
  /// In the place of both, for a fixed H that is never formed.
  std::optional<Products> linear = {};
};

struct NonlinearOptions {
  InvertOptions inversion = {};  ///< It can have no diagnostics.
  std::vector<Transform> transforms = {};
  Vector start = {};     ///< A field s. By default, g of the prior mean.
  Index components = 0;  ///< Modes for differences; 0 for as many as are needed.
  int max_steps = 0;     ///< 0 for 100.
  /// Whether each draw is fitted through the model itself. By default, only under a transform.
  std::optional<bool> optimize_draws = {};
  std::function<void(int step, const Vector& field, double objective)> on_step = nullptr;
};

struct NonlinearResult {
  /// Of z, linearized at its mode, which stands in for the mean. The aggregates are of s.
  InvertResult latent;
  // These three are empty without a transform.
  Vector median = {};
  Matrix samples = {};
  Matrix aggregate_samples = {};

  std::vector<double> history = {};  ///< The objective at the start and after each step.
  Index forward_runs = 0;
  int jacobians = 0;
  Index components = 0;
  bool converged = false;
};

}  // namespace hcov::client

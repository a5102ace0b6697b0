#pragma once

#include <functional>

#include "hcov/detail/jobs.h"

namespace hcov {

/// The field is s = g(z), where the prior, the drift and the prior mean describe z.
struct Transform {
  /// The numbers are those of the protocol.
  enum class Kind : std::uint8_t { kNone = 0, kLog = 1, kSoftplus = 2, kInterval = 3 };

  Kind kind = Kind::kLog;
  double lower = 0;  ///< These two are for an interval.
  double upper = 0;
  std::string part = {};  ///< A block of the prior; empty for all unknowns.
};

/// A matrix that is known by its products with blocks of columns.
struct Products {
  std::function<Matrix(ConstMatrixRef)> apply;
  std::function<Matrix(ConstMatrixRef)> apply_transposed;
};

/// A row per observation and a column per unknown.
using Jacobian = std::variant<Array, SparseArray, Products>;

/// The data that a field s gives. With nothing set, the survey has a fixed H.
struct ForwardModel {
  /// A column of predictions for each column of fields, with NaN where a run fails. An exception
  /// other than Error fails them all.
  std::function<Matrix(ConstMatrixRef fields)> run = nullptr;
  /// Null for differences along modes of the prior.
  std::function<Jacobian(ConstVectorRef field)> jacobian = nullptr;
  /// In the place of both, for a fixed H that is never formed.
  std::optional<Products> linear = {};
};

struct NonlinearOptions {
  std::vector<Transform> transforms = {};
  std::optional<Array> start = {};  ///< A field s. By default, g of the prior mean.
  Index components = 0;             ///< Modes for differences; 0 for as many as are needed.
  int max_steps = 0;                ///< 0 for 100.
  /// Whether each draw is fitted through the model itself. By default, only under a transform.
  std::optional<bool> optimize_draws = {};
  std::function<void(int step, ConstVectorRef field, double objective)> on_step = nullptr;
};

struct NonlinearAnswer {
  /// Of z, linearized at its mode, which stands in for the mean. The aggregates are of s.
  Answer latent = {};
  // These three are empty without a transform.
  Vector median = {};
  Matrix draws = {};
  Matrix aggregate_draws = {};
  /// Of variances that come from those: their relative standard error, if the draws are normal.
  double sampling_error = 0;

  std::vector<double> history = {};  ///< The objective at the start and after each step.
  Index forward_runs = 0;
  int jacobians = 0;
  Index components = 0;
  bool converged = false;
};

/// The posterior mode, by Gauss-Newton steps. With a forward model, the survey has no measurement.
Reported<NonlinearAnswer> InvertNonlinear(const Prior& prior, const ForwardModel& model,
                                          const Survey& survey, const Data& data,
                                          const Wanted& wanted = {},
                                          const NonlinearOptions& options = {},
                                          const Context& context = {});

}  // namespace hcov

#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "hcov/detail/client/aggregate.h"
#include "hcov/detail/client/model.h"
#include "hcov/detail/client/report.h"

namespace hcov::client {

/// A time in the user's own unit, or a date in days since 1970-01-01.
struct Moment {
  double value = 0;
  bool is_date = false;
};

/// All of a Kalman filter but Q and the data: s(t) = F s(t−1) + f + w with w ~ N(0, Δt Q), and
/// y(t) = H s(t) + v.
struct FilterSetup {
  MeasurementOperator measurement = {};
  Noise noise = 0.0;
  PriorMean prior_mean = 0.0;  ///< The mean at step 0.
  double initial_scale = 0;    ///< The covariance at step 0 is this times Q.
  std::optional<std::variant<Array, SparseArray>> transition = {};  ///< F; by default the identity.
  /// Or "random-walk", "reduced-basis" or "cross-covariance".
  std::string algorithm = "auto";
  std::optional<Model> initial_covariance = {};  ///< It adds to that of `initial_scale`.
  PriorMean forcing = 0.0;                       ///< f
  /// Of step 0. By default 0, or as long before the first date as the second is after it.
  std::optional<Moment> start = {};
};

/// What differs from step to step, beside the observations.
struct Schedule {
  Array times = {};    ///< Ascending. By default each step takes 1.
  bool dated = false;  ///< The times are days since 1970-01-01.
  Array forcing = {};  ///< In place of the setup's: a row per step, or a vector for all.
  /// In place of the setup's: one for each step, or one for all.
  std::vector<std::variant<Array, SparseArray>> transitions = {};
};

/// The fields of each step, or of some.
struct History {
  bool smooth = false;  ///< Given all the data, and not only those so far. The totals then are too.
  std::vector<Index> steps = {};  ///< Ascending, from 1. None means all.
  /// If set, it gets the history from its column `first` on, and none of it is kept. A column may
  /// come again, more accurate.
  std::function<void(Index first, const Matrix& means, const Matrix& variances)> on_block = nullptr;
};

/// Which fields to return.
struct FilterOutputs {
  bool mean = true;
  bool variance = false;
  bool innovations = false;
  std::optional<Aggregates> aggregates = {};  ///< At each step.
  std::optional<History> history = {};        ///< Only of a whole series.
};

struct StepOptions {
  /// For these steps only, in place of the setup's H and R.
  std::optional<MeasurementOperator> measurement = {};
  std::optional<Noise> noise = {};
  FilterOutputs outputs = {};
  Schedule schedule = {};
};

struct FilterSummary {
  std::string name;
  Index step = 0;  ///< The number of the last step taken.
  Index unknowns = 0;
  Index observations = 0;
  std::string algorithm;
  Index rank = 0;         ///< Of the basis or downdate that carries the covariance.
  double truncation = 0;  ///< The share of the process variance that a reduced basis leaves out.
  std::uint64_t bytes = 0;
  bool durable = false;        ///< It outlives the server.
  std::vector<GridAxis> grid;  ///< Empty unless the geometry is one.
  Moment time = {};            ///< Of the last step.
  std::string owner = {};      ///< Only in a listing.
};

struct FilterResult {
  Vector mean;      ///< Empty unless asked for.
  Vector variance;  ///< Likewise.
  FilterSummary filter;
  Report report;
  /// Of the observations in the request that took the last step.
  std::optional<double> log_likelihood = {};
  /// These four have a row per step. The times come with any of the others, or with a history.
  Vector times = {};
  Matrix innovations = {};  ///< Each observation less its forecast, over the deviation of that.
  Matrix totals = {};
  Matrix total_variances = {};
  Matrix means = {};  ///< The history, with a column per step.
  Matrix variances = {};
};

}  // namespace hcov::client

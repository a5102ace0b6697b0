#pragma once

#include <functional>

#include "hcov/detail/jobs.h"

// Kalman filters: s(t) = F s(t−1) + f + w with w ~ N(0, Δt Q), and y(t) = H s(t) + v with
// v ~ N(0, R).

namespace hcov {

/// The numbers are those of the protocol, and part of a stored filter.
enum class FilterAlgorithm : std::uint8_t {
  kAuto = 0,
  kRandomWalk = 1,
  kReducedBasis = 2,
  kCrossCovariance = 3,
};

/// A time in the user's own unit, or a date in days since 1970-01-01.
struct Moment {
  double value = 0;
  bool is_date = false;
};

/// All of a filter but Q and the data.
struct FilterSetup {
  Measurement measurement = {};
  NoiseModel noise = {};
  Values prior_mean = {};                    ///< At step 0.
  double initial_scale = 0;                  ///< The covariance at step 0 is this times Q.
  std::optional<AnyMatrix> transition = {};  ///< F; none for a random walk.
  FilterAlgorithm algorithm = FilterAlgorithm::kAuto;
  std::optional<Prior> initial_covariance = {};  ///< It adds to that of `initial_scale`.
  Values forcing = {};                           ///< f
  /// Of step 0. By default 0, or as long before the first date as the second is after it.
  std::optional<Moment> start = {};
};

/// Observations for one step or more.
struct Series {
  Array values;  ///< A row per step. With one step, or one observation a step, a vector will do.
  /// For these steps only, in place of the filter's own.
  std::optional<Measurement> measurement = {};
  std::optional<NoiseModel> noise = {};
  std::optional<Array> forcing = {};        ///< A row per step, or a vector for all.
  std::vector<AnyMatrix> transitions = {};  ///< One per step, or one for all.
  std::optional<Array> times = {};          ///< Of each row. By default a step takes 1.
  bool dated = false;                       ///< The times are days since 1970-01-01.
};

/// Whether the fields of each step are wanted, given the data so far or all of them.
enum class History : std::uint8_t { kNone = 0, kFiltered = 1, kSmoothed = 2 };

/// Receives a history from its column `first` on. A column may come again, more accurate.
using HistorySink =
    std::function<void(Index first, ConstMatrixRef means, ConstMatrixRef variances)>;

struct FilterOutputs {
  bool mean = true;  ///< After the last step.
  bool variance = false;
  bool innovations = false;
  std::optional<Aggregates> aggregates = {};  ///< At every step; smoothed if the history is.
  History history = History::kNone;
  Indices steps = {};  ///< Of the history, ascending from 1; empty for all.
  /// If set, the history goes here and is not kept.
  HistorySink on_history = nullptr;
};

/// What was not asked for is empty.
struct FilterEstimate {
  Vector mean = {};  ///< After the last step.
  Vector variance = {};
  double log_likelihood = 0;  ///< Of the series.
  Vector times = {};          ///< Of each step.
  /// Each observation less its forecast, over the deviation of that. A row per step.
  Matrix innovations = {};
  Matrix totals = {};  ///< Of the aggregates, with a row per step.
  Matrix total_variances = {};
  Matrix means = {};  ///< The history, with a column per step.
  Matrix variances = {};
};

/// A Kalman filter with the prior as its process noise. `series` has a row per step.
Reported<FilterEstimate> RunFilter(const Prior& prior, const FilterSetup& setup,
                                   const Array& series, bool with_variance = false,
                                   const Context& context = {});
Reported<FilterEstimate> RunFilter(const Prior& prior, const FilterSetup& setup,
                                   const Series& series, const FilterOutputs& outputs,
                                   const Context& context = {});

/// The process noise of the prior's form, and the noise, that make the series most likely. Its
/// validation is that of each step's forecast, with the observations numbered step by step.
Reported<FitResult> FitFilter(const Prior& prior, const FilterSetup& setup, const Series& series,
                              const std::vector<std::string>& fixed = {},
                              const Context& context = {});

}  // namespace hcov

#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <memory>
#include <span>

#include "core/kalman/log.h"
#include "hcov/detail/covariance.h"
#include "hcov/detail/noise.h"

namespace hcov {

class Writer;

/// Observations for one step or more.
struct FilterSteps {
  /// A row per step and a column per row of H. NaN marks a missing observation.
  ConstMatrixRef series;
  /// For these steps only, in place of the filter's own H and R.
  const SparseMatrix* measurement = nullptr;
  const Noise* noise = nullptr;
  /// Each of these has none, one for all steps, or one for each.
  std::span<const double> intervals = {};
  std::span<const Vector> forcing = {};
  std::span<const std::shared_ptr<const SparseMatrix>> transitions = {};
  FilterLog* log = nullptr;
  Index first_row = 0;  ///< Where these steps begin in the log.

  Index size() const { return series.rows(); }
  double Interval(Index row) const;
  double Duration() const;
  /// `own` is the filter's. An empty forcing stands for zero.
  const Vector& Forcing(Index row, const Vector& own) const;
  const Vector& Forcing(Index row, Vector&& own) const = delete;
  /// Null for the filter's own.
  std::shared_ptr<const SparseMatrix> Transition(Index row) const;
  FilterSteps Slice(Index first, Index count, FilterLog* slice_log) const;
  /// Whether some step has a part of its observations.
  bool HasGaps() const;
};

struct FilterField {
  Vector values;
  /// In the sense of the filter's tolerance.
  double error_estimate = std::numeric_limits<double>::infinity();
};

/// The largest errors among some answers, in the sense of the filter's tolerance.
struct FilterErrors {
  double mean = 0;
  double variance = 0;

  /// A NaN counts as the worst.
  void Raise(const FilterErrors& other);
  bool AreWithin(const FilterErrors& aims) const {
    return mean <= aims.mean && variance <= aims.variance;
  }
  double Larger() const { return std::max(mean, variance); }
};

/// Fields or totals, with a column for each state.
struct Moments {
  Matrix means = {};
  Matrix variances = {};
  FilterErrors errors = {};
};

/// The matrix A of some totals, and the products with it that no step changes.
class Totalling {
 public:
  explicit Totalling(const SparseMatrix& matrix) : matrix_(matrix) {}

  const SparseMatrix& matrix() const { return matrix_; }
  /// What `compute` gave when it was first called for this owner.
  const Matrix& Once(const void* owner, const std::function<Matrix()>& compute);

 private:
  const SparseMatrix& matrix_;
  std::map<const void*, Matrix> products_;
};

/// The state of a Kalman filter. Immutable, so a step that fails changes nothing.
class Filter {
 public:
  using State = std::shared_ptr<const Filter>;

  virtual ~Filter() = default;

  /// The state after these steps, each of which predicts and then updates.
  virtual State Advance(const FilterSteps& steps, const Context& context) const = 0;
  /// The state after so many steps without data, each of the length 1.
  virtual State Forecast(Index steps, const Context& context) const = 0;
  /// The state given the later data too, which takes no further step. By default it refuses.
  virtual State Smoothed(const Hindsight& later, const Context& context) const;

  virtual FilterField Mean(const Context& context) const = 0;
  virtual FilterField Variance(const Context& context) const = 0;
  /// Those of several states of this filter, which may share their work.
  virtual Moments FieldsOf(std::span<const State> states, bool with_variance,
                           const Context& context) const;
  /// Errors that are costly to measure are left at 0 unless it `checks`.
  virtual Moments Totals(Totalling& totalling, bool checks, const Context& context) const = 0;

  /// The size of the basis or downdate that carries the covariance.
  virtual Index rank() const = 0;
  /// The share of the process variance that the basis leaves out.
  virtual double truncation() const { return 0; }
  /// Memory held, less that of what it shares with other filters.
  virtual std::size_t bytes() const = 0;

  /// Writes the state in coordinates that no rebuild of what it shares can change. This is user
  /// data: it starts with a version, and every later release must read it.
  virtual void Save(Writer& writer) const = 0;
};

/// The rows of H that have an observation in this row of a series.
Indices ObservedAt(ConstMatrixRef series, Index row);

}  // namespace hcov

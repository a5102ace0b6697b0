#pragma once

#include <cstdint>
#include <limits>
#include <memory>

#include "hcov/detail/context.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/sparse.h"

namespace hcov {

class Writer;

/// Observations for one step or more.
struct FilterSteps {
  /// A row per step and a column per row of H. NaN marks a missing observation.
  ConstMatrixRef series;
  /// For these steps only, in place of the filter's own H and R.
  const SparseMatrix* measurement = nullptr;
  const Noise* noise = nullptr;
};

struct FilterField {
  Vector values;
  /// In the sense of the filter's tolerance.
  double error_estimate = std::numeric_limits<double>::infinity();
};

/// The state of a Kalman filter for s(t) = F s(t−1) + w with w ~ N(0, Q), and y(t) = H s(t) + v
/// with v ~ N(0, R). Immutable, so a step that fails changes nothing.
class Filter {
 public:
  virtual ~Filter() = default;

  /// The state after these steps, each of which predicts and then updates.
  virtual std::shared_ptr<const Filter> Advance(const FilterSteps& steps,
                                                const Context& context) const = 0;
  /// The state after so many steps without data.
  virtual std::shared_ptr<const Filter> Forecast(Index steps, const Context& context) const = 0;

  virtual FilterField Mean(const Context& context) const = 0;
  virtual FilterField Variance(const Context& context) const = 0;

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

}  // namespace hcov

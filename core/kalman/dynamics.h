#pragma once

#include <memory>

#include "hcov/detail/covariance.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// What a filter with a transition aims for, in relative 2-norms.
struct TransitionAims {
  double mean = 0.02;
  double variance = 0.05;
};

/// s(t) = F s(t−1) + f + w with w ~ N(0, Δt Q), y(t) = H s(t) + v with v ~ N(0, R), and
/// P(0) = a Q + C.
struct Dynamics {
  std::shared_ptr<const Covariance> process;
  std::shared_ptr<const SparseMatrix> transition;
  std::shared_ptr<const SparseMatrix> measurement;
  std::shared_ptr<const Noise> noise;
  double initial_scale = 0;
  TransitionAims aims = {};
  /// What 1 of each unknown above is in the user's units. Empty if they are the same.
  Vector units = {};
  std::shared_ptr<const Covariance> initial = nullptr;  ///< C; null for none.
  Vector forcing = {};                                  ///< Empty for none.

  Index size() const { return transition->rows(); }
  /// Q, and then C if there is one.
  std::vector<const Covariance*> Sources() const;
};

/// Powers of two that bring the unknowns to a like size, however their units were chosen. `scales`
/// are the standard deviations of Q, to a factor. Empty if they are alike already.
Vector BalancingUnits(const Vector& scales, const SparseMatrix& transition);

/// F for the unknowns divided by `units`.
SparseMatrix InUnits(const SparseMatrix& transition, const Vector& units);

/// Relative differences of fields, such that small unknowns beside large ones count too.
class Gauge {
 public:
  explicit Gauge(const Dynamics& dynamics);

  /// ‖difference‖ / ‖reference‖ at its worst: in the user's units, in balanced ones, and in those
  /// of the process noise.
  double OfMeans(ConstMatrixRef difference, ConstMatrixRef reference) const;
  double OfVariances(const Vector& difference, const Vector& reference) const;

 private:
  Matrix weights_;  ///< A column for each choice of units.
};

/// ‖difference‖ / ‖reference‖, given the two norms; 0 if there is no difference.
inline double RelativeGap(double difference, double reference) {
  return difference == 0 ? 0 : difference / reference;
}

}  // namespace hcov

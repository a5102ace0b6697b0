#pragma once

#include "core/base/matrix.h"
#include "core/kernel/kernel.h"

namespace hcov {

/// How a term measures distance in a frame: ρ² = scale * |δ|², or |map * δ|² if there is a map.
struct Metric {
  double scale = 1;
  RowMatrix map;
  double least_length = 1;  ///< Shortest and longest frame distance at which ρ = 1.
  double greatest_length = 1;
};

/// A linear image of space in which the kernel's shortest-range term is isotropic. If that term is
/// isotropic already, this is space itself, so that differences of coordinates stay exact.
class Frame {
 public:
  Frame(const Kernel& kernel, const Matrix& positions);

  int dimension() const { return dimension_; }
  Matrix MapPositions(ConstMatrixRef positions) const { return Map(positions, centre_); }
  Matrix MapOffsets(ConstMatrixRef offsets) const { return Map(offsets, Vector::Zero(dimension_)); }
  Metric MetricOf(const Term& term) const;

 private:
  Matrix Map(ConstMatrixRef rows, const Vector& origin) const;

  int dimension_;
  Term leading_;
  Matrix to_frame_;  // Empty for the identity.
  Vector centre_;
};

}  // namespace hcov

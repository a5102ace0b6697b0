#pragma once

#include "hcov/detail/kernel.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// How a term measures distance in a frame: ρ² = scale * |δ|², or |map * δ|² if there is a map.
struct Metric {
  double scale = 1;
  RowMatrix map;
  double least_length = 1;  ///< Shortest and longest frame distance at which ρ = 1.
  double greatest_length = 1;
};

Metric IsotropicMetric(double length);

/// Columns are the directions along which the lengths of a term with these angles lie.
Matrix TurnedAxes(const std::vector<double>& degrees, int dimension);
/// The same in a volume, where a plane is the first two axes.
Eigen::Matrix3d Turns(const std::vector<double>& degrees);

/// A linear image of space in which the kernel's shortest-range term is isotropic. If that term is
/// isotropic already, this is space itself, so that differences of coordinates stay exact.
class Frame {
 public:
  /// Turning and stretching rounds each point by ε times its distance from the middle. If that
  /// would be felt, or with `exact`, the axes are only scaled by powers of two.
  Frame(const Kernel& kernel, const Matrix& positions, bool exact);
  /// The frame in which the ellipsoid `root` rootᵀ is the unit ball. It is lower triangular.
  Frame(const Matrix& root, const Matrix& positions, bool exact);

  int dimension() const { return dimension_; }
  /// Whether differences in the frame are those of the positions, bit for bit.
  bool is_exact() const { return !whitens_; }
  Matrix MapPositions(ConstMatrixRef positions) const { return Map(positions, centre_); }
  Matrix MapOffsets(ConstMatrixRef offsets) const { return Map(offsets, Vector::Zero(dimension_)); }
  Metric MetricOf(const Term& term) const;

  /// About the distance in the frame over which the leading term decays.
  double leading_length() const { return to_frame_.size() > 0 ? 1 : leading_.length[0]; }

 private:
  void Place(const Matrix& positions, bool exact);
  Matrix Map(ConstMatrixRef rows, const Vector& origin) const;

  int dimension_;
  Term leading_;
  bool whitens_ = false;
  Matrix to_frame_;  // Empty for the identity.
  Matrix from_frame_;
  Vector centre_;
};

}  // namespace hcov

#pragma once

#include <string>
#include <vector>

#include "hcov/detail/kernel.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/points.h"

namespace hcov {

/// A trend X β with unknown coefficients β.
class Drift {
 public:
  /// The mean is known.
  static Drift None(Index size);
  static Drift Constant(Index size);
  /// Degree 0, 1 or 2 in the user's coordinates, in the order 1, x, y, z, x², xy, xz, y², yz, z².
  static Drift Polynomial(const Points& points, int degree);
  /// The same on `points` at each of `times`, with t as one more coordinate.
  static Drift Polynomial(const Points& points, const Vector& times, int degree);
  /// A row per unknown and a column per term.
  static Drift Table(Matrix columns);
  /// Adds the terms of a drift on some of the unknowns, which no term has so far.
  void AddPart(const std::string& name, IndexSpan unknowns, const Drift& part);

  Index terms() const { return basis_.cols(); }
  const std::vector<std::string>& names() const { return names_; }

  /// Spans the same space as X, but is centred and scaled to keep it well conditioned.
  const Matrix& basis() const { return basis_; }
  /// Takes coefficients of basis() to coefficients of X.
  const Matrix& to_user() const { return to_user_; }

 private:
  static Drift NamedPolynomial(const Matrix& coordinates,
                               const std::vector<std::string>& axis_names, int degree);

  Drift(Matrix basis, Matrix to_user, std::vector<std::string> names);

  Matrix basis_;
  Matrix to_user_;
  std::vector<std::string> names_;
};

/// Refuses a kernel that, with this drift and scale (empty for none), is not a valid covariance,
/// so that a posterior variance would have no meaning. The points are the unknowns from `first` on.
void CheckVarianceIsDefined(const Kernel& kernel, const Points& points, const Vector& scale,
                            const Drift& drift, Index first = 0);

}  // namespace hcov

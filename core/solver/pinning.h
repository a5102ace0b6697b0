#pragma once

#include "core/operator/entries.h"
#include "hcov/detail/points.h"

namespace hcov {

/// The term G Hᵀ + H Gᵀ that makes a generalized covariance K an ordinary one. It is that of the
/// field less the polynomial through its values at a few pins, plus a random polynomial; a drift
/// that holds such polynomials cannot tell it from K.
class Pinning {
 public:
  /// No term at all for a `degree` of -1, that of an ordinary covariance.
  Pinning(const Points& points, const Entries& kernel, int degree);

  bool empty() const { return lagrange_.cols() == 0; }
  /// The size of the entries of the sum.
  double variance() const { return variance_; }

  void AddBlock(const Indices& rows, MatrixRef block) const;
  /// y += (G Hᵀ + H Gᵀ) x.
  void AddProduct(ConstMatrixRef x, MatrixRef y) const;

  std::size_t bytes() const { return BytesOf(lagrange_) + BytesOf(partner_); }

 private:
  Matrix lagrange_;  ///< G: for each pin, the polynomial that is 1 there and 0 at the others.
  Matrix partner_;   ///< H = G (K(pins, pins) + variance I) / 2 − K(:, pins).
  double variance_ = 0;
};

}  // namespace hcov

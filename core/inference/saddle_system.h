#pragma once

#include <functional>

#include "core/base/linalg.h"

namespace hcov {

/// The system [Ψ F; Fᵀ 0] [ξ; β] = [y; g], factored on the null space of Fᵀ, the only place where
/// a generalized covariance is definite. With D F = [Q₁ Q₂] [T; 0] for a diagonal D that evens out
/// the rows, it holds the factor of Q₂ᵀ D Ψ D Q₂.
class SaddleSystem {
 public:
  /// F must have full column rank. `row_scales` is the diagonal of D, which should bring the
  /// entries of Ψ to about 1. Throws kNumerical if the system is singular.
  SaddleSystem(Matrix psi, const Matrix& f, Vector row_scales, const Context& context);
  /// Reads a system whose F has this shape.
  SaddleSystem(Reader& reader, Index rows, Index columns);
  void Save(Writer& writer) const;

  struct Solution {
    Matrix weights;       ///< ξ
    Matrix coefficients;  ///< β
  };
  Solution Solve(ConstMatrixRef y, ConstMatrixRef g) const;

  /// Whether Ψ is positive definite on the null space, as it is for a valid covariance.
  bool is_definite() const { return definite_; }

  /// For a definite system, the quadratic form [c; x]ᵀ [Ψ F; Fᵀ 0]⁻¹ [c; x] as
  /// ‖mix₂ᵀ c − shift x‖² + 2 xᵀ mix₁ᵀ c − xᵀ drift_form x.
  struct QuadraticForm {
    Matrix mix;    ///< mix₁, with a column per drift term, then mix₂.
    Matrix shift;  ///< Zero below as many rows as there are drift terms.
    Matrix drift_form;
  };
  QuadraticForm Form(const Context& context) const;

  /// Visits mix₂ a block of columns at a time. mix₂ mix₂ᵀ is the leading block of the inverse.
  void VisitRoot(const std::function<void(const Matrix&)>& visit, const Context& context) const;

  std::size_t bytes() const;

 private:
  Index terms() const { return t_transposed_.rows(); }
  Index free_size() const { return rotated_.rows() - terms(); }
  auto FreeBlock() const { return rotated_.bottomRightCorner(free_size(), free_size()); }

  Vector row_scales_;
  QrFactor qr_;
  Matrix t_transposed_;
  Matrix rotated_;  ///< Qᵀ D Ψ D Q; if definite, its last block holds the Cholesky factor.
  bool definite_ = true;
  IndefiniteFactor indefinite_;
};

}  // namespace hcov

#pragma once

#include <functional>

#include "core/base/linalg.h"
#include "core/posterior/system/data_system.h"

namespace hcov {

/// The quadratic form [c; x]ᵀ [Ψ F; Fᵀ 0]⁻¹ [c; x] as
/// ‖mix₂ᵀ c − shift x‖² + 2 xᵀ mix₁ᵀ c − xᵀ drift_form x.
struct PosteriorForm {
  Matrix shift;  ///< Zero below as many rows as there are drift terms.
  Matrix drift_form;
  /// The reflections that make it so take mix₂ from D Q₂ C⁻ᵀ to D Q₂ (C⁻ᵀ − turned reflectorsᵀ).
  Matrix reflectors;
  Matrix turned;
};

/// A dense factorization on the null space of Fᵀ, the only place where a generalized covariance is
/// definite. With D F = [Q₁ Q₂] [T; 0] for a diagonal D that evens out the rows, it holds the
/// factor of Q₂ᵀ D Ψ D Q₂. LogDeterminant and InverseAt need a definite system.
class DenseSystem final : public FactoredSystem {
 public:
  enum class Signs : std::uint8_t { kAny, kPositive };

  /// F must have full column rank. `row_scales` is the diagonal of D, which should bring the
  /// entries of Ψ to about 1. Throws kNumerical if the system is singular, or has other `signs`.
  DenseSystem(Matrix psi, const Matrix& f, Vector row_scales, Signs signs, const Context& context);

  /// The same, with each row scaled by its largest entry.
  static DenseSystem Balanced(Matrix psi, const Matrix& f, Signs signs, const Context& context);

  /// Reads a system whose F has this shape.
  DenseSystem(Reader& reader, Index rows, Index columns);
  void Save(Writer& writer) const;

  Solution SolveWith(ConstMatrixRef y, ConstMatrixRef g, const Context& context) const override;
  Index terms() const override { return t_transposed_.rows(); }
  Estimate LogDeterminant() const override;
  InversePart InverseAt(IndexSpan rows, bool diagonal, const Context& context) const override;
  SplitForm Split() const override;

  /// What rounding does to yᵀ P y, given that and the weights ξ of y.
  double RoundingOfForm(double form, ConstVectorRef weights) const;

  /// Whether Ψ is positive definite on the null space, as it is for a valid covariance.
  bool is_definite() const { return definite_; }

  /// Only for a definite system.
  PosteriorForm Form() const;
  /// Some columns of [mix₁ mix₂], where mix₁ has one per drift term. mix₂ mix₂ᵀ is the leading
  /// block of the inverse.
  Matrix Mix(const PosteriorForm& form, Index first, Index count, const Context& context) const;

  std::size_t bytes() const;

 private:
  Index free_size() const { return rotated_.rows() - terms(); }
  auto FreeBlock() const { return rotated_.bottomRightCorner(free_size(), free_size()); }

  Vector row_scales_;
  QrFactor qr_;
  Matrix t_transposed_;
  Matrix rotated_;  ///< Qᵀ D Ψ D Q; if definite, its last block holds the Cholesky factor.
  bool definite_ = true;
  /// Of the factored block. It is not saved, since only a fit needs it.
  double inverse_norm_ = std::numeric_limits<double>::infinity();
  IndefiniteFactor indefinite_;
};

}  // namespace hcov

#pragma once

#include "core/posterior/system/data_system.h"
#include "core/solver/problem.h"

namespace hcov {

/// The system by way of an approximate inverse M of Ψ alone and generalized least squares. With
/// Z = M F, P = M − Z (Fᵀ Z)⁻¹ Zᵀ. If Fᵀ Z is singular, solutions are not finite.
class BorderedSystem final : public FactoredSystem {
 public:
  /// `solved_drift` is Z, or a more accurate Ψ⁻¹ F.
  BorderedSystem(CheckedInverse inverse, Matrix drift, Matrix solved_drift);

  bool is_regular() const { return inverse_schur_.allFinite(); }
  /// The solution, given Ψ⁻¹ y.
  Solution Border(Matrix solved, ConstMatrixRef g) const;

  Solution SolveWith(ConstMatrixRef y, ConstMatrixRef g, const Context& context) const override;
  Index terms() const override { return drift_.cols(); }
  Estimate LogDeterminant() const override;
  InversePart InverseAt(IndexSpan rows, bool diagonal, const Context& context) const override;
  /// Only if M is a factorization.
  SplitForm Split() const override;

  /// The columns of P that InverseAt holds at once.
  static constexpr Index kBlock = 64;

 private:
  CheckedInverse inverse_;
  Matrix drift_;
  Matrix solved_drift_;
  Matrix inverse_schur_;  ///< (Fᵀ Z)⁻¹
  double schur_log_determinant_ = 0;
};

}  // namespace hcov

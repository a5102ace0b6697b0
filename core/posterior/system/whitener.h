#pragma once

#include "core/base/linalg.h"
#include "core/posterior/system/inducing.h"
#include "hcov/detail/drift.h"

namespace hcov {

class Reader;
class Writer;

/// A matrix W whose columns span the null space of Fᵀ, with Wᵀ Ψ W close to the identity there. It
/// is the inverse square root of the noise D plus a low-rank signal U Uᵀ. So Wᵀ Ψ W z = Wᵀ y, with
/// ξ = W z, is the saddle-point system, preconditioned, and its residual has nearly the Ψ⁻¹ norm.
class Whitener {
 public:
  Whitener() = default;
  /// `root` is D^(−1/2): a matrix V with V D Vᵀ about I, which is zero for a missing observation.
  /// `seen` is F.
  Whitener(SparseMatrix root, const Matrix& seen, InducedSignal signal, const Context& context);
  Whitener(Reader& reader, const Matrix& seen);
  void Save(Writer& writer) const;

  /// D^(−1/2) y.
  Matrix Scale(ConstMatrixRef y) const { return Multiply(root_, y); }
  /// Wᵀ y.
  Matrix Whiten(ConstMatrixRef y) const { return Balance(Scale(y), Transpose::kYes); }
  /// W z.
  Matrix Weights(ConstMatrixRef z) const { return ScaleTransposed(Balance(z, Transpose::kNo)); }
  /// The β for which F β is closest to y.
  Matrix FitDrift(ConstMatrixRef y) const;

  /// Combinations of the data, a column each: those that fit the drift, and at most `count` that
  /// hold the most signal.
  Matrix LeadingModes(Index count) const;

  std::size_t bytes() const;

 private:
  Matrix ScaleTransposed(ConstMatrixRef z) const { return MultiplyTransposed(root_, z); }
  void Diagonalize(const Context& context);
  void FactorCoarse(const CoarseSpace& space, const Context& context);
  void RemoveDrift(MatrixRef z) const;
  Matrix Balance(Matrix z, Transpose transpose) const;

  SparseMatrix root_;
  Drift seen_ = Drift::None(0);  ///< D^(−1/2) F, made orthonormal.
  /// With S its first `rank_` rows, I − Sᵀ S is the inverse square root in the scaled rows.
  Matrix shrink_;
  Index rank_ = 0;
  /// Or else I − V X Vᵀ is, for V = D^(−1/2) `coarse_` less its drift, and X = `middle_`.
  SparseMatrix coarse_;
  Matrix middle_;
  Matrix covariance_;  ///< Of the coarse space's first centres with all of them.
};

}  // namespace hcov

#pragma once

#include "core/posterior/system/inducing.h"
#include "hcov/detail/drift.h"

namespace hcov {

class Reader;
class Writer;

/// A matrix W whose columns span the null space of Fᵀ, with Wᵀ Ψ W close to the identity there. It
/// is the inverse square root of a diagonal D plus a low-rank signal U Uᵀ. So Wᵀ Ψ W z = Wᵀ y, with
/// ξ = W z, is the saddle-point system, preconditioned, and its residual has nearly the Ψ⁻¹ norm.
class Whitener {
 public:
  Whitener() = default;
  /// `row_scales` is D^(−1/2), and zero for a missing observation. `seen` is F, and
  /// `signal_factor` is Uᵀ.
  Whitener(Vector row_scales, const Matrix& seen, Matrix signal_factor, const Context& context);
  Whitener(Reader& reader, const Matrix& seen);
  void Save(Writer& writer) const;

  /// D^(−1/2) y.
  Vector Scale(ConstVectorRef y) const { return row_scales_.cwiseProduct(y); }
  /// Wᵀ y.
  Vector Whiten(ConstVectorRef y) const { return Balance(Scale(y)); }
  /// W z.
  Vector Weights(ConstVectorRef z) const { return row_scales_.cwiseProduct(Balance(z)); }
  /// The β for which F β is closest to y.
  Vector FitDrift(ConstVectorRef y) const;

  std::size_t bytes() const;

 private:
  void Diagonalize(const Context& context);
  Vector Balance(Vector z) const;

  Vector row_scales_;
  Drift seen_ = Drift::None(0);  ///< D^(−1/2) F, made orthonormal.
  /// With S its first `rank_` rows, I − Sᵀ S is the inverse square root in the scaled rows.
  Matrix shrink_;
  Index rank_ = 0;
};

}  // namespace hcov

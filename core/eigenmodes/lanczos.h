#pragma once

#include "core/base/random.h"
#include "core/eigenmodes/mass.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// Approximate eigenpairs from a basis, by descending value.
struct RitzPairs {
  Vector values;
  Matrix coordinates;  ///< In the basis, a column each.
  Vector residuals;    ///< M-norms.
};

/// Block Lanczos on A = Q M / scale in the M inner product, with full reorthogonalization and thick
/// restarts. It keeps A V = V T + U B Eᵀ, where [V U] is M-orthonormal and E picks the last block.
class BlockLanczos {
 public:
  /// `capacity` bounds the columns of V. With one more block, it must stay below the order of Q.
  BlockLanczos(const Covariance& covariance, const Mass& mass, double scale, Index width,
               Index capacity, const Context& context);

  /// The columns of V.
  Index size() const { return size_; }
  Index capacity() const { return projected_.rows(); }
  bool is_full() const { return size_ + width_ > capacity(); }

  /// Adds a block to V, at the cost of one block product.
  void Step();
  /// Only after a step.
  RitzPairs Solve() const;
  /// The first `count` Ritz vectors.
  Matrix Vectors(const RitzPairs& pairs, Index count) const;
  /// Shrinks V to those.
  void Restart(const RitzPairs& pairs, Index count);
  void Grow(Index capacity);

 private:
  Matrix Inner(const ConstMatrixRef& left, const ConstMatrixRef& right);
  Matrix RemoveSpan(const ConstMatrixRef& span, MatrixRef block);
  void AddNoise(MatrixRef block, double norm);
  void OrthonormalizeNext();

  const Covariance& covariance_;
  const Mass& mass_;
  const Context& context_;
  double scale_;
  Index width_;
  Index size_ = 0;
  Index coupled_from_ = 0;  ///< A U is orthogonal to the columns of V before this one.
  Matrix basis_;            ///< V, then U.
  Matrix projected_;        ///< The lower triangle of T.
  Matrix coupling_;         ///< B.
  Matrix weighted_;         ///< Room for M times a block.
  Vector noise_scales_;
  Random random_{7};
};

}  // namespace hcov

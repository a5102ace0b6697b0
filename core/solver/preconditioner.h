#pragma once

#include <cstdint>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

class Reader;
class Writer;

/// Which loader an archived inverse needs. The numbers are part of the archive.
enum class InverseLayout : std::uint8_t {
  kNotSaved = 0,
  kCholesky = 1,
  kIndefinite = 2,
  kHodlr = 3,
  kSkeleton = 4,
  kInverseCholesky = 5,
};

/// An approximate inverse of a symmetric matrix A. Immutable; safe to share between threads.
class Preconditioner {
 public:
  virtual ~Preconditioner() = default;

  /// About A⁻¹ b, in the caller's point order.
  virtual Matrix Solve(ConstMatrixRef b, const Context& context) const = 0;
  /// Whether Solve is symmetric and positive definite.
  virtual bool is_definite() const = 0;
  virtual std::size_t bytes() const = 0;

  /// For SaveInverse: the part of the archive that is the layout's own.
  virtual InverseLayout layout() const { return InverseLayout::kNotSaved; }
  virtual void Save(Writer& /*writer*/) const {}
};

/// The exact inverse of a matrix F close to A.
class Factorization : public Preconditioner {
 public:
  /// log |det F|.
  virtual double log_determinant() const = 0;

  /// Solve is Backward after Forward. Where F = W Σ Wᵀ with Σ = diag(±1), these are Σ W⁻¹ and W⁻ᵀ,
  /// so that Forward(A Backward(z)) − z shows the error on the scale of A itself.
  virtual Matrix Forward(ConstMatrixRef b, const Context& context) const {
    return Solve(b, context);
  }
  virtual Matrix Backward(ConstMatrixRef z, const Context& /*context*/) const { return z; }
};

/// A factorization F = W Σ Wᵀ that can also draw samples.
class SymmetricFactorization : public Factorization {
 public:
  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    return Backward(Forward(b, context), context);
  }
  /// W z, whose covariance is F if z is white. Throws kNumerical unless is_definite().
  virtual Matrix Correlate(ConstMatrixRef z, const Context& context) const = 0;
};

}  // namespace hcov

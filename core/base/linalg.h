#pragma once

#include <cstdint>
#include <vector>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

// Dense factorizations, on LAPACK.

namespace hcov {

class Reader;
class Writer;

enum class Transpose : std::uint8_t { kNo, kYes };

/// a * b and aᵀ * b, threaded over tiles of the product.
Matrix MultiplyDense(ConstMatrixRef a, ConstMatrixRef b, const Context& context);
Matrix MultiplyTransposedDense(ConstMatrixRef a, ConstMatrixRef b, const Context& context = {});

/// Overwrites the lower triangle with L, where a = L Lᵀ; threaded when large. Returns false if the
/// matrix is not positive definite.
[[nodiscard]] bool FactorCholesky(MatrixRef a, const Context& context);

/// b = L⁻¹ b or L⁻ᵀ b, for the lower triangle of `lower`; threaded when b is wide.
void SolveLower(ConstMatrixRef lower, Transpose transpose, MatrixRef b,
                const Context& context = {});

/// Overwrites a lower triangular matrix with its inverse, and clears the rest. Throws kNumerical
/// if its diagonal has a zero.
void InvertLower(MatrixRef lower, const Context& context = {});

/// The eigenvalues of a symmetric matrix, ascending. Reads the lower triangle of `a`, and
/// overwrites `a` with the eigenvectors. Throws kNumerical unless that triangle is finite, and
/// kResourceExhausted from an order of about 32,700.
Vector DecomposeSymmetric(MatrixRef a, const Context& context = {});

/// A matrix whose 1 / cond₁ is no more than this is singular as far as double precision can tell.
inline constexpr double kSingularCondition = 2e-16;

/// An estimate of 1 / cond₁ of the matrix with this Cholesky factor and 1-norm.
double CholeskyReciprocalCondition(ConstMatrixRef lower, double norm);

/// The greatest absolute column sum.
double OneNorm(ConstMatrixRef a);

/// L U with pivoting, for symmetric matrices that may be indefinite. Reads the lower triangle. A
/// matrix that is exactly singular or not finite has solutions of NaN and a determinant of zero.
class IndefiniteFactor {
 public:
  IndefiniteFactor() = default;
  explicit IndefiniteFactor(Matrix a, const Context& context = {});
  explicit IndefiniteFactor(Reader& reader);
  void Save(Writer& writer) const;

  Index size() const { return factor_.rows(); }
  /// An estimate of 1 / cond₁, given the matrix's 1-norm; 0 if it is exactly singular.
  double ReciprocalCondition(double norm) const;
  void Solve(MatrixRef b, const Context& context = {}) const;
  /// log |det|.
  double LogDeterminant() const;
  std::size_t bytes() const { return BytesOf(factor_) + BytesOf(pivots_); }

 private:
  Matrix factor_;
  std::vector<int> pivots_;
  bool singular_ = false;
};

/// a = Q R by Householder reflections, with a square Q.
class QrFactor {
 public:
  QrFactor() = default;
  explicit QrFactor(Matrix a, const Context& context = {});
  /// Reads the factor of a matrix of this shape.
  QrFactor(Reader& reader, Index rows, Index columns);
  void Save(Writer& writer) const;

  /// The first min(rows, columns) rows of R.
  Matrix R() const;
  /// b = Q b or Qᵀ b.
  void ApplyQ(Transpose transpose, MatrixRef b) const;
  std::size_t bytes() const { return BytesOf(factor_); }

 private:
  Matrix factor_;
  Vector scales_;
};

/// a = (I − Y T Yᵀ) R, for min(rows, columns) Householder reflections: the columns of Y.
struct CompactQr {
  Matrix y;
  Matrix t;
  Matrix r;  ///< Its rows below these are zero.
};
CompactQr FactorCompactQr(Matrix a);

/// a = left * diag(values) * rightᵀ, with min(rows, columns) values, descending.
struct SingularValues {
  Matrix left;
  Vector values;
  Matrix right;
};
SingularValues DecomposeSingular(Matrix a);

}  // namespace hcov

#include "core/eigenmodes/mass.h"

#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/validate.h"

namespace hcov {
namespace {

constexpr double kAsymmetry = 1e-10;
constexpr int kMostDefinitenessSteps = 5000;

Vector PositiveDiagonal(const SparseMatrix& mass) {
  Vector diagonal = mass.diagonal();
  Index lowest = 0;
  diagonal.minCoeff(&lowest);
  RequireIn("mass", diagonal[lowest] > 0,
            "{} on the diagonal in row {}; the matrix must be positive definite", diagonal[lowest],
            lowest + 1);
  return diagonal;
}

// Conjugate gradients with positive curvature never shrink the part of a residual that belongs to
// eigenvalues of 0 or less. So if they solve for a random vector there are none, and this needs no
// factorization. Scaled to a unit diagonal, a finite-element mass matrix takes a few dozen steps.
void RequireDefinite(const SparseMatrix& mass, const Vector& roots, const Context& context) {
  Random random(11);
  Vector residual(mass.rows());
  for (double& value : residual) value = random.Uniform() - 0.5;
  Vector direction = residual;
  double square = residual.squaredNorm();
  const double goal = 1e-22 * square;
  for (int step = 0; step < kMostDefinitenessSteps && square > goal; ++step) {
    context.ThrowIfCancelled();
    const Vector image = Multiply(mass, direction.cwiseQuotient(roots)).cwiseQuotient(roots);
    const double curvature = direction.dot(image);
    RequireIn("mass", curvature > 1e-12 * direction.squaredNorm(),
              "it is singular or has a negative eigenvalue; it must be positive definite");
    residual -= square / curvature * image;
    const double previous = std::exchange(square, residual.squaredNorm());
    direction = residual + square / previous * direction;
  }
  RequireIn("mass", square <= goal, "it is singular or nearly so; it must be positive definite");
}

}  // namespace

SparseMatrix MassFromWeights(ConstVectorRef weights) {
  RequireFinite("weights", weights);
  Index lowest = 0;
  weights.minCoeff(&lowest);
  RequireIn("weights", weights[lowest] > 0, "{} in row {}; they must be positive", weights[lowest],
            lowest + 1);
  return ScaleColumns(Selection(AllIndices(weights.size()), weights.size()), weights);
}

SparseMatrix CheckedMass(const SparseMatrix& mass, const Context& context) {
  const Vector roots = PositiveDiagonal(mass).cwiseSqrt();
  for (Index i = 0; i < mass.rows(); ++i) {
    for (SparseMatrix::InnerIterator entry(mass, i); entry; ++entry) {
      const Index j = entry.col();
      const double mirror = mass.coeff(j, i);
      RequireIn("mass", std::abs(entry.value() - mirror) <= kAsymmetry * roots[i] * roots[j],
                "{} in row {}, column {}, but {} in row {}, column {}; it must be symmetric",
                entry.value(), i + 1, j + 1, mirror, j + 1, i + 1);
    }
  }
  SparseMatrix symmetric = 0.5 * (mass + SparseMatrix(mass.transpose()));
  RequireDefinite(symmetric, roots, context);
  return symmetric;
}

ConstMatrixRef Mass::Times(const ConstMatrixRef& x, Matrix& storage) const {
  if (matrix_ == nullptr) return x;
  storage.resize(x.rows(), x.cols());
  ParallelFor(x.cols(), [&](Index j) { storage.col(j).noalias() = *matrix_ * x.col(j); });
  return storage;
}

Vector Mass::Lumped() const {
  if (matrix_ == nullptr) return Vector::Ones(size_);
  return matrix_->cwiseAbs() * Vector::Ones(size_);
}

double Mass::TraceWith(const Entries& entries, const Context& context) const {
  if (matrix_ == nullptr || matrix_->nonZeros() == size_) return entries.Diagonal().dot(Lumped());
  Vector sums(size_);
  ParallelPieces(size_, 1024, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    for (Index i = begin; i < begin + count; ++i) {
      const Index first = matrix_->outerIndexPtr()[i];
      const Index length = matrix_->outerIndexPtr()[i + 1] - first;
      const RowMatrix row =
          entries.Block(IndexSpan(&i, 1), IndexSpan(matrix_->innerIndexPtr() + first, length));
      sums[i] = row.row(0).dot(Eigen::Map<const Vector>(matrix_->valuePtr() + first, length));
    }
  });
  return sums.sum();
}

}  // namespace hcov

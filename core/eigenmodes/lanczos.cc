#include "core/eigenmodes/lanczos.h"

#include <algorithm>
#include <vector>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

constexpr Index kRowsInPiece = 2048;
constexpr int kMostPasses = 12;

// leftᵀ right for tall matrices, summed in an order that does not depend on the threads.
Matrix TallProduct(const ConstMatrixRef& left, const ConstMatrixRef& right) {
  const Index piece = std::max(kRowsInPiece, left.rows() / 64 + 1);
  std::vector<Matrix> parts((left.rows() + piece - 1) / piece);
  ParallelPieces(left.rows(), piece, [&](Index begin, Index count) {
    parts[begin / piece].noalias() =
        left.middleRows(begin, count).transpose() * right.middleRows(begin, count);
  });
  Matrix sum = Matrix::Zero(left.cols(), right.cols());
  for (const Matrix& part : parts) sum += part;
  return sum;
}

// Overwrites the first columns of `tall` with tall * mix.
void MixInPlace(MatrixRef tall, const ConstMatrixRef& mix, const Context& context) {
  ParallelPieces(tall.rows(), kRowsInPiece / 2, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    const Matrix mixed = tall.middleRows(begin, count) * mix;
    tall.block(begin, 0, count, mix.cols()) = mixed;
  });
}

// Makes a block orthonormal, as far as its Gram matrix resolves it; weaker directions are only
// magnified. Returns the least squared length that a direction had.
double Normalize(MatrixRef block, Matrix gram, const Context& context) {
  const Vector squares = DecomposeSymmetric(gram, context);
  const double floor = std::max(1e-14 * squares.maxCoeff(), 1e-200);
  const Matrix mix = gram * squares.cwiseMax(floor).cwiseSqrt().cwiseInverse().asDiagonal();
  MixInPlace(block, mix, context);
  return squares[0];
}

}  // namespace

BlockLanczos::BlockLanczos(const Covariance& covariance, const Mass& mass, double scale,
                           Index width, Index capacity, const Context& context)
    : covariance_(covariance),
      mass_(mass),
      context_(context),
      scale_(scale),
      width_(width),
      basis_(LargeMatrix(mass.size(), capacity + width)),
      projected_(Matrix::Zero(capacity, capacity)),
      noise_scales_((static_cast<double>(mass.size()) / 12 * mass.Lumped()).array().rsqrt()) {
  basis_.leftCols(width_).setZero();
  AddNoise(basis_.leftCols(width_), 1);
  OrthonormalizeNext();
}

Matrix BlockLanczos::Inner(const ConstMatrixRef& left, const ConstMatrixRef& right) {
  context_.ThrowIfCancelled();
  return TallProduct(left, mass_.Times(right, weighted_));
}

// Returns the coefficients of what it took away.
Matrix BlockLanczos::RemoveSpan(const ConstMatrixRef& span, MatrixRef block) {
  Matrix coefficients = Inner(span, block);
  ParallelPieces(block.rows(), kRowsInPiece, [&](Index begin, Index count) {
    block.middleRows(begin, count).noalias() -= span.middleRows(begin, count) * coefficients;
  });
  return coefficients;
}

void BlockLanczos::AddNoise(MatrixRef block, double norm) {
  for (Index j = 0; j < block.cols(); ++j) {
    for (Index i = 0; i < block.rows(); ++i) {
      block(i, j) += norm * noise_scales_[i] * (random_.Uniform() - 0.5);
    }
  }
}

// One pass is the rule. Where V is nearly invariant, the block has lost rank: noise at the level of
// rounding then grows into fresh directions, and the true ones stay in its span.
void BlockLanczos::OrthonormalizeNext() {
  auto next = basis_.middleCols(size_, width_);
  Normalize(next, Inner(next, next), context_);
  for (int pass = 0; pass < kMostPasses; ++pass) {
    if (size_ > 0) RemoveSpan(basis_.leftCols(size_), next);
    if (Normalize(next, Inner(next, next), context_) > 0.25) return;
    AddNoise(next, 1e-15);
  }
  Fail(ErrorCode::kNumerical, "the modes cannot be made orthogonal; rescale the weights or mass");
}

void BlockLanczos::Step() {
  const Index last = size_;
  Matrix image =
      covariance_.Apply(mass_.Times(basis_.middleCols(last, width_), weighted_), context_);
  image /= scale_;
  size_ += width_;
  const Index coupled = size_ - coupled_from_;
  projected_.block(last, coupled_from_, width_, coupled) =
      RemoveSpan(basis_.middleCols(coupled_from_, coupled), image).transpose();
  coupled_from_ = last;
  basis_.middleCols(size_, width_) = image;
  OrthonormalizeNext();
  coupling_ = Inner(basis_.middleCols(size_, width_), image);
}

RitzPairs BlockLanczos::Solve() const {
  Matrix vectors = projected_.topLeftCorner(size_, size_);
  const Vector values = DecomposeSymmetric(vectors, context_);
  vectors.rowwise().reverseInPlace();
  Vector residuals = (coupling_ * vectors.bottomRows(width_)).colwise().norm();
  return {values.reverse(), std::move(vectors), std::move(residuals)};
}

Matrix BlockLanczos::Vectors(const RitzPairs& pairs, Index count) const {
  return MultiplyDense(basis_.leftCols(size_), pairs.coordinates.leftCols(count), context_);
}

void BlockLanczos::Restart(const RitzPairs& pairs, Index count) {
  MixInPlace(basis_.leftCols(size_), pairs.coordinates.leftCols(count), context_);
  for (Index j = 0; j < width_; ++j) basis_.col(count + j) = basis_.col(size_ + j);
  projected_.setZero();
  projected_.diagonal().head(count) = pairs.values.head(count);
  size_ = count;
  coupled_from_ = 0;
}

void BlockLanczos::Grow(Index capacity) {
  basis_.conservativeResize(Eigen::NoChange, capacity + width_);
  projected_.conservativeResizeLike(Matrix::Zero(capacity, capacity));
}

}  // namespace hcov

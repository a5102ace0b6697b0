#include "core/operator/interpolation.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

// Below this share of the matrix's norm, what is left is the rounding of its entries.
constexpr double kRoundingFloor = 4e-16;
// A matrix this large leaves the cache, and takes its pivots in batches from a window of columns.
constexpr Index kLargeEntries = 1 << 17;
constexpr Index kWindow = 64;
constexpr Index kBatch = 24;
// A pivot from the window must have this share of the squared norm of the best outside it.
constexpr double kPivotShare = 0.05;

// Gram-Schmidt with column pivoting. Unlike LAPACK's pivoted QR it stops at the rank, and it
// recomputes the norms that it pivots on, so it stays right down to rounding.
class PivotedQr {
 public:
  PivotedQr(ConstRowMatrixRef a, ConstVectorRef weights)
      : rows_(a.rows()),
        columns_(a.cols()),
        padded_(RoundUp(columns_, kStripWidth)),
        r_stride_(padded_ + kRowUnit),
        storage_((rows_ + 1) * (padded_ + 1) + std::min(rows_, columns_) * r_stride_),
        strips_(storage_.data()),
        norms_(strips_ + rows_ * padded_),
        q_(norms_ + padded_),
        r_(q_ + rows_),
        order_(columns_) {
    std::iota(order_.begin(), order_.end(), 0);
    std::fill_n(norms_, padded_, 0.0);
    for (Index first = 0; first < columns_; first += kStripWidth) {
      const Index width = std::min(kStripWidth, columns_ - first);
      if (width == kStripWidth) {
        using Row = Eigen::Array<double, 1, kStripWidth>;
        const Row factors = weights.segment<kStripWidth>(first);
        for (Index i = 0; i < rows_; ++i) {
          const Row row = a.block<1, kStripWidth>(i, first).array() * factors;
          Eigen::Map<Row>(Column(first) + i * kStripWidth) = row;
          Eigen::Map<Row>(norms_ + first) += row.square();
        }
        continue;
      }
      for (Index i = 0; i < rows_; ++i) {
        double* to = Column(first) + i * kStripWidth;
        for (Index j = 0; j < width; ++j) {
          to[j] = a(i, first + j) * weights[first + j];
          norms_[first + j] += to[j] * to[j];
        }
        std::fill(to + width, to + kStripWidth, 0.0);
      }
    }
  }

  Index rank() const { return rank_; }
  std::vector<std::int32_t> TakeOrder() { return std::move(order_); }
  double SquaredResidual() const { return Remainders().sum(); }

  // Takes at least one pivot, and no more than bring the squared residual down to `allowed`.
  void Advance(double allowed) {
    const Index left = columns_ - rank_;
    if (rows_ * left < kLargeEntries || left < 3 * kWindow) {
      Step(columns_);
    } else {
      StepBatch(allowed);
    }
  }

  // Overwrites R₁₂ with R₁₁⁻¹ R₁₂, which expresses the other columns in the chosen ones.
  void BackSubstitute() {
    const Index width = RoundUp(columns_ - rank_, kRowUnit);
    for (Index i = rank_ - 1; i >= 0; --i) {
      double* row = R(i);
      for (Index j = i + 1; j < rank_; ++j) row[j] = -row[j];
      MultiplyRows(1, rank_ - i - 1, width, {row + i + 1, 0, 1}, {R(i + 1) + rank_, r_stride_},
                   {row + rank_, 0}, Into::kAdd);
      const double scale = 1 / row[i];
      Eigen::Map<Vector>(row + rank_, columns_ - rank_) *= scale;
    }
  }

  double* R(Index row) { return r_ + row * r_stride_; }

 private:
  void Swap(Index a, Index b) {
    double* first = Column(a);
    double* second = Column(b);
    for (Index i = 0; i < rows_; ++i) std::swap(first[i * kStripWidth], second[i * kStripWidth]);
    for (Index i = 0; i < rank_; ++i) std::swap(R(i)[a], R(i)[b]);
    std::swap(order_[a], order_[b]);
    std::swap(norms_[a], norms_[b]);
  }

  double LargestNorm(Index begin, Index end) const {
    return Eigen::Map<const Vector>(norms_ + begin, end - begin).maxCoeff();
  }

  // One step, on the columns before `end`.
  void Step(Index end) {
    // Two passes that vectorize beat one that does not.
    Swap(rank_, std::find(norms_ + rank_, norms_ + end - 1, LargestNorm(rank_, end)) - norms_);
    const double scale = 1 / std::sqrt(norms_[rank_]);
    const double* pivot = Column(rank_);
    for (Index i = 0; i < rows_; ++i) q_[i] = pivot[i * kStripWidth] * scale;
    for (Index j = rank_ / kStripWidth * kStripWidth; j < end; j += kStripWidth) {
      SweepStrip(Column(j), rows_, q_, R(rank_) + j, norms_ + j);
    }
    std::fill_n(R(rank_) + padded_, kRowUnit, 0.0);
    ++rank_;
  }

  // Brings the longest columns into the window. Under a kernel with a range many are exactly zero,
  // so ties must not keep a longer one out.
  void FillWindow(Index end) {
    Indices longest(columns_ - rank_);
    std::iota(longest.begin(), longest.end(), rank_);
    const auto cut = longest.begin() + (end - rank_);
    std::nth_element(longest.begin(), cut, longest.end(), [&](Index a, Index b) {
      return std::pair(-norms_[a], a) < std::pair(-norms_[b], b);
    });
    auto outside = longest.begin();
    for (auto leaving = cut; leaving != longest.end(); ++leaving) {
      if (*leaving >= end) continue;
      while (*outside < end) ++outside;
      Swap(*leaving, *outside++);
    }
  }

  // The pivots of a batch are of like size, so their vectors are orthogonal enough to be taken out
  // of the other columns all at once.
  void StepBatch(double allowed) {
    const Index first = rank_;
    const Index end = RoundUp(rank_ + kWindow, kStripWidth);
    FillWindow(end);
    const double least = kPivotShare * LargestNorm(rank_, columns_);
    Matrix vectors(rows_, kBatch);
    do {
      Step(end);
      vectors.col(rank_ - first - 1) = Eigen::Map<const Vector>(q_, rows_);
    } while (rank_ < std::min(first + kBatch, rows_) && LargestNorm(rank_, end) > least);

    const Index batch = rank_ - first;
    const Matrix negated = -vectors.leftCols(batch);
    ParallelPieces(padded_ - end, kStripWidth, [&](Index offset, Index /*count*/) {
      const Index j = end + offset;
      double* strip = Column(j);
      MultiplyRows(batch, rows_, kStripWidth, {vectors.data(), rows_, 1}, {strip, kStripWidth},
                   {R(first) + j, r_stride_}, Into::kReplace);
      MultiplyRows(rows_, batch, kStripWidth, {negated.data(), 1, rows_}, {R(first) + j, r_stride_},
                   {strip, kStripWidth}, Into::kAdd);
      using Row = Eigen::Array<double, 1, kStripWidth>;
      Row norms = Row::Zero();
      for (Index i = 0; i < rows_; ++i)
        norms += Eigen::Map<const Row>(strip + i * kStripWidth).square();
      Eigen::Map<Row>(norms_ + j) = norms;
    });

    // Gives back the last pivots if they were not needed. Their share returns to the norms, but not
    // to the columns, so no step may follow.
    while (rank_ > first + 1) {
      const Eigen::Map<const Vector> taken(R(rank_ - 1) + rank_ - 1, columns_ - rank_ + 1);
      if (SquaredResidual() + taken.squaredNorm() > 0.99 * allowed) break;
      norms_[--rank_] = 0;
      Eigen::Map<Vector>(norms_ + rank_, taken.size()) += taken.cwiseAbs2();
    }
  }

  Eigen::Map<const Vector> Remainders() const { return {norms_ + rank_, columns_ - rank_}; }
  double* Column(Index j) { return strips_ + (j - j % kStripWidth) * rows_ + j % kStripWidth; }

  Index rows_;
  Index columns_;
  Index padded_;
  Index r_stride_;
  Index rank_ = 0;
  Vector storage_;
  double* strips_;  // The matrix, in row-major strips of kStripWidth columns.
  double* norms_;   // Squared, of each column's remainder.
  double* q_;
  double* r_;
  std::vector<std::int32_t> order_;
};

}  // namespace

Matrix Interpolation::Mix() const {
  Matrix mix = Matrix::Zero(std::ssize(order), rank());
  for (Index s = 0; s < rank(); ++s) mix(order[s], s) = 1;
  for (Index j = rank(); j < mix.rows(); ++j) mix.row(order[j]) = coefficients.row(j - rank());
  return mix;
}

Interpolation Interpolation::Identity(ConstVectorRef weights) {
  Interpolation identity{std::vector<std::int32_t>(weights.size()), RowMatrix(0, weights.size()),
                         weights};
  std::iota(identity.order.begin(), identity.order.end(), 0);
  return identity;
}

Interpolation InterpolateColumns(ConstRowMatrixRef a, ConstVectorRef column_weights,
                                 double tolerance, const Context& context) {
  PivotedQr qr(a, column_weights);
  const double allowed =
      std::max(tolerance * tolerance, kRoundingFloor * kRoundingFloor * qr.SquaredResidual());
  while (qr.rank() < std::min(a.rows(), a.cols()) && qr.SquaredResidual() > allowed) {
    if (a.size() > kLargeEntries) context.ThrowIfCancelled();
    qr.Advance(allowed);
  }
  qr.BackSubstitute();

  const Index rank = qr.rank();
  const Index rest = a.cols() - rank;
  Interpolation result{qr.TakeOrder(), RowMatrix(rest, rank), Vector(rank)};
  Vector rest_scales(rest);
  for (Index r = 0; r < rest; ++r) rest_scales[r] = 1 / column_weights[result.order[rank + r]];
  for (Index s = 0; s < rank; ++s) {
    const Eigen::Map<const Vector> weighted(qr.R(s) + rank, rest);
    const double weight = column_weights[result.order[s]];
    result.coefficients.col(s) = weight * weighted.cwiseProduct(rest_scales);
    result.weights[s] = weight * std::sqrt(1 + weighted.squaredNorm());
  }
  return result;
}

}  // namespace hcov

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
constexpr Index kEntriesWorthThreads = 1 << 18;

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

  void Step() {
    // Two passes that vectorize beat one that does not.
    Index pivot = std::find(norms_ + rank_, norms_ + columns_, Remainders().maxCoeff()) - norms_;
    pivot = std::min(pivot, columns_ - 1);
    const double scale = 1 / std::sqrt(norms_[pivot]);
    double* chosen = Column(pivot);
    double* displaced = Column(rank_);
    for (Index i = 0; i < rows_; ++i) {
      std::swap(chosen[i * kStripWidth], displaced[i * kStripWidth]);
      q_[i] = displaced[i * kStripWidth] * scale;
    }
    for (Index i = 0; i < rank_; ++i) std::swap(R(i)[pivot], R(i)[rank_]);
    std::swap(order_[pivot], order_[rank_]);

    const Index start = rank_ / kStripWidth * kStripWidth;
    const auto sweep = [&](Index begin, Index count) {
      for (Index j = start + begin; j < start + begin + count; j += kStripWidth) {
        SweepStrip(Column(j), rows_, q_, R(rank_) + j, norms_ + j);
      }
    };
    if (rows_ * (padded_ - start) < kEntriesWorthThreads) {
      sweep(0, padded_ - start);
    } else {
      ParallelPieces(padded_ - start, 8 * kStripWidth, sweep);
    }
    std::fill_n(R(rank_) + padded_, kRowUnit, 0.0);
    ++rank_;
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
    if (a.size() > kEntriesWorthThreads) context.ThrowIfCancelled();
    qr.Step();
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

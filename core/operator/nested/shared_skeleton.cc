#include "core/operator/nested/shared_skeleton.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/small_products.h"
#include "core/operator/interpolation.h"

namespace hcov {
namespace {

// A cell's own skeleton errs less than it may, since its last pivot overshoots and it is fitted
// to the very points that it serves.
constexpr double kToleranceShare = 0.6;

RowMatrix WeightedBlock(const KernelEvaluator& kernel, const Proxies& proxies,
                        const Matrix& offsets) {
  RowMatrix block(proxies.weights.size(), offsets.rows());
  ParallelPieces(block.rows(), 32, [&](Index begin, Index rows) {
    kernel.Fill(PointView(proxies.offsets).Slice(begin, rows), offsets, &block(begin, 0),
                block.cols());
    for (Index i = begin; i < begin + rows; ++i) block.row(i) *= proxies.weights[i];
  });
  return block;
}

// What rounding does to one point's interactions. Unlike the caller's points, a centre plus an
// offset is not exact, and the more so the further the cell is from the origin.
double RoundingError(const ClusterTree& tree, const KernelEvaluator& kernel, const Proxies& proxies,
                     const Matrix& offsets) {
  Matrix moved = offsets;
  for (int a = 0; a < tree.dimension(); ++a) {
    moved.col(a).array() += kEpsilon * (std::abs(tree.centre(0, a)) + tree.side(0, a));
  }
  const RowMatrix values = WeightedBlock(kernel, proxies, offsets);
  return ((WeightedBlock(kernel, proxies, moved) - values).norm() + 4 * kEpsilon * values.norm()) /
         std::sqrt(static_cast<double>(offsets.rows()));
}

}  // namespace

std::optional<SharedSkeleton> SharedSkeleton::Find(const ClusterTree& tree, int level,
                                                   const KernelEvaluator& kernel,
                                                   const Proxies& proxies, double row_tolerance,
                                                   const Context& context) {
  if (proxies.weights.size() == 0) return std::nullopt;
  Random random(4);
  const Matrix pool = SampleCell(tree, level, 3 * proxies.weights.size() + 128, random);
  const double root_count = std::sqrt(static_cast<double>(pool.rows()));
  const Interpolation chosen =
      InterpolateColumns(WeightedBlock(kernel, proxies, pool), Vector::Ones(pool.rows()),
                         kToleranceShare * row_tolerance * root_count, context);
  if (chosen.rank() == 0) return std::nullopt;
  Matrix offsets(chosen.rank(), tree.dimension());
  for (Index s = 0; s < chosen.rank(); ++s) offsets.row(s) = pool.row(chosen.order[s]);
  if (!(10 * RoundingError(tree, kernel, proxies, offsets) < row_tolerance)) return std::nullopt;
  return SharedSkeleton(kernel, proxies, std::move(offsets), chosen.weights / root_count);
}

SharedSkeleton::SharedSkeleton(const KernelEvaluator& kernel, const Proxies& proxies,
                               Matrix offsets, Vector unit_weights)
    : kernel_(&kernel),
      proxies_(&proxies),
      offsets_(std::move(offsets)),
      unit_weights_(std::move(unit_weights)) {
  const QrFactor qr(WeightedBlock(kernel, proxies, offsets_));
  Matrix q = Matrix::Identity(proxies.weights.size(), rank());
  qr.ApplyQ(Transpose::kNo, q);
  Matrix lower = qr.R().transpose();
  const Vector scales = lower.diagonal().cwiseInverse();
  lower *= scales.asDiagonal();
  InvertLower(lower);

  const Index padded = RoundUp(rank(), kPanelUnit);
  to_coordinates_.setZero(q.rows(), padded);
  to_coordinates_.leftCols(rank()) = proxies.weights.asDiagonal() * q * scales.asDiagonal();
  to_coefficients_.setZero(rank(), padded);
  to_coefficients_.leftCols(rank()) = lower;
}

void SharedSkeleton::Interpolate(PointView offsets, double* coefficients,
                                 Buffer<double>& scratch) const {
  constexpr Index kStripRows = 64;
  constexpr Index kBand = 48;  // Columns of the triangle that skip its zeros together.
  const Index count = to_coordinates_.rows();
  const Index padded = to_coordinates_.cols();
  double* coordinates = scratch.Reserve(kStripRows * (2 * padded + count));
  double* result = coordinates + kStripRows * padded;
  double* values = result + kStripRows * padded;
  for (Index first = 0; first < offsets.size; first += kStripRows) {
    const Index rows = std::min(kStripRows, offsets.size - first);
    kernel_->Fill(offsets.Slice(first, rows), proxies_->offsets, values, count);
    MultiplyRows(rows, count, padded, {values, count, 1}, {to_coordinates_.data(), padded},
                 {coordinates, padded}, Into::kReplace);
    for (Index band = 0; band < rank(); band += kBand) {
      MultiplyRows(rows, rank() - band, std::min(kBand, padded - band),
                   {coordinates + band, padded, 1}, {&to_coefficients_(band, band), padded},
                   {result + band, padded}, Into::kReplace);
    }
    for (Index i = 0; i < rows; ++i) {
      std::copy_n(result + i * padded, rank(), coefficients + (first + i) * rank());
    }
  }
}

}  // namespace hcov

#include "core/solver/skeleton/skeleton_factor.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

constexpr Index kRowsInPiece = 1 << 13;

// Work arrays have one column, or a multiple of kRowUnit.
RowMatrix Gather(const RowMatrix& values, const std::int32_t* rows, Index count) {
  RowMatrix part(count, values.cols());
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; j < values.cols(); ++j) part(i, j) = values(rows[i], j);
  }
  return part;
}

void Scatter(const RowMatrix& part, const Int32s& rows, RowMatrix& values) {
  for (Index i = 0; i < part.rows(); ++i) {
    for (Index j = 0; j < values.cols(); ++j) values(rows[i], j) = part(i, j);
  }
}

// a * x, for a dense matrix `a` or its transpose.
template <typename Dense>
RowMatrix Times(const Dense& a, const RowMatrix& x) {
  RowMatrix y = RowMatrix::Zero(a.rows(), x.cols());
  if (a.size() == 0) return y;
  if (x.cols() == 1) {
    Eigen::Map<Vector>(y.data(), y.size()).noalias() +=
        a * Eigen::Map<const Vector>(x.data(), x.size());
  } else {
    MultiplyRows(a.rows(), a.cols(), x.cols(), {a.data(), a.rowStride(), a.colStride()},
                 {x.data(), x.cols()}, {y.data(), y.cols()}, Into::kReplace);
  }
  return y;
}

void Add(double sign, const RowMatrix& part, const Int32s& rows, RowMatrix& values) {
  for (Index i = 0; i < part.rows(); ++i) {
    for (Index j = 0; j < values.cols(); ++j) values(rows[i], j) += sign * part(i, j);
  }
}

RowMatrix Skeleton(const Elimination& step, const RowMatrix& values) {
  return Gather(values, step.coupled.data(), step.interpolation.cols());
}

RowMatrix Redundant(const Elimination& step, const RowMatrix& values) {
  return Gather(values, step.redundant.data(), std::ssize(step.redundant));
}

// z = Σ G (b_R − T b_S), and b_coupled −= Mᵀ z.
void ForwardStep(const Elimination& step, RowMatrix& values) {
  RowMatrix z = Redundant(step, values) - Times(step.interpolation, Skeleton(step, values));
  z = Times(step.inverse_root, z);
  z.topRows(step.negative) *= -1;
  Add(-1, Times(step.multipliers.transpose(), z), step.coupled, values);
  Scatter(z, step.redundant, values);
}

// x_R = Gᵀ (z − Σ M x_coupled), and x_S −= Tᵀ x_R.
void BackwardStep(const Elimination& step, RowMatrix& values) {
  RowMatrix x =
      Times(step.multipliers, Gather(values, step.coupled.data(), std::ssize(step.coupled)));
  x.topRows(step.negative) *= -1;
  x = Times(step.inverse_root.transpose(), Redundant(step, values) - x);
  Add(-1, Times(step.interpolation.transpose(), x), step.coupled, values);
  Scatter(x, step.redundant, values);
}

// Undoes ForwardStep, for a positive definite pivot.
void CorrelateStep(const Elimination& step, RowMatrix& values) {
  const RowMatrix z = Redundant(step, values);
  Add(1, Times(step.multipliers.transpose(), z), step.coupled, values);
  Matrix own = z;
  SolveLower(step.inverse_root, Transpose::kNo, own);
  Scatter(own + Times(step.interpolation, Skeleton(step, values)), step.redundant, values);
}

double Power(double scale, int power) { return power == 0 ? 1 : (power > 0 ? scale : 1 / scale); }

}  // namespace

SkeletonFactor::SkeletonFactor(IndexSpan order, Vector scales, std::vector<Round> rounds)
    : places_(order.size()), scales_(std::move(scales)), rounds_(std::move(rounds)) {
  for (std::size_t i = 0; i < order.size(); ++i) places_[order[i]] = static_cast<std::int32_t>(i);
  log_determinant_ = (scales_.array() == 1).all() ? 0 : 2 * scales_.array().log().sum();
  bytes_ = BytesOf(places_) + BytesOf(scales_);
  for (const Round& round : rounds_) {
    for (const Elimination& step : round) {
      log_determinant_ += step.log_determinant;
      definite_ = definite_ && step.negative == 0;
      bytes_ += step.bytes();
    }
  }
}

RowMatrix SkeletonFactor::Load(ConstMatrixRef values, int scale_power) const {
  const Index width = values.cols() == 1 ? 1 : RoundUp(values.cols(), kRowUnit);
  auto loaded = LargeMatrix<RowMatrix>(values.rows(), width);
  ParallelPieces(values.rows(), kRowsInPiece, [&](Index begin, Index count) {
    for (Index i = begin; i < begin + count; ++i) {
      const double factor = Power(scales_[i], scale_power);
      for (Index j = 0; j < width; ++j) {
        loaded(places_[i], j) = j < values.cols() ? factor * values(i, j) : 0;
      }
    }
  });
  return loaded;
}

Matrix SkeletonFactor::Unload(const RowMatrix& values, Index columns, int scale_power) const {
  Matrix unloaded = LargeMatrix(values.rows(), columns);
  ParallelPieces(values.rows(), kRowsInPiece, [&](Index begin, Index count) {
    for (Index i = begin; i < begin + count; ++i) {
      const double factor = Power(scales_[i], scale_power);
      for (Index j = 0; j < columns; ++j) unloaded(i, j) = factor * values(places_[i], j);
    }
  });
  return unloaded;
}

void SkeletonFactor::Sweep(Step step, bool reversed, RowMatrix& values,
                           const Context& context) const {
  for (std::size_t i = 0; i < rounds_.size(); ++i) {
    const Round& round = rounds_[reversed ? rounds_.size() - 1 - i : i];
    context.ThrowIfCancelled();
    ParallelFor(std::ssize(round), [&](Index j) { step(round[j], values); });
  }
}

Matrix SkeletonFactor::Forward(ConstMatrixRef b, const Context& context) const {
  RowMatrix values = Load(b, -1);
  Sweep(ForwardStep, false, values, context);
  return Unload(values, b.cols(), 0);
}

Matrix SkeletonFactor::Backward(ConstMatrixRef z, const Context& context) const {
  RowMatrix values = Load(z, 0);
  Sweep(BackwardStep, true, values, context);
  return Unload(values, z.cols(), -1);
}

Matrix SkeletonFactor::Solve(ConstMatrixRef b, const Context& context) const {
  RowMatrix values = Load(b, -1);
  Sweep(ForwardStep, false, values, context);
  Sweep(BackwardStep, true, values, context);
  return Unload(values, b.cols(), -1);
}

Matrix SkeletonFactor::Correlate(ConstMatrixRef z, const Context& context) const {
  if (!definite_) {
    Fail(ErrorCode::kNumerical, "the matrix is not positive definite, so it cannot be sampled");
  }
  RowMatrix values = Load(z, 0);
  Sweep(CorrelateStep, true, values, context);
  return Unload(values, z.cols(), 1);
}

}  // namespace hcov

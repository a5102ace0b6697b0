#include "core/solver/skeleton/skeleton_factor.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

constexpr Index kRowsInPiece = 1 << 13;

// Rows of values, each with one column or a multiple of kRowUnit.
using Block = Eigen::Map<RowMatrix>;

// One elimination's rows of the work array, copied out and back.
class Local {
 public:
  Local(const Elimination& step, RowMatrix& values)
      : step_(step),
        values_(values),
        coupled(Scratch(step, values.cols()), std::ssize(step.coupled), values.cols()),
        skeleton(coupled.data(), step.interpolation.cols(), values.cols()),
        redundant(coupled.data() + coupled.size(), std::ssize(step.redundant), values.cols()),
        spare(redundant.data() + redundant.size(), redundant.rows(), values.cols()) {
    Copy(step.coupled, coupled, [](double& local, double& global) { local = global; });
    Copy(step.redundant, redundant, [](double& local, double& global) { local = global; });
  }

  // Room for two more blocks of the skeleton's size.
  double* spare_end() { return spare.data() + spare.size(); }

  void Store(Block& own) {
    Copy(step_.coupled, coupled, [](double& local, double& global) { global = local; });
    Copy(step_.redundant, own, [](double& local, double& global) { global = local; });
  }

 private:
  static double* Scratch(const Elimination& step, Index width) {
    thread_local Buffer<double> scratch;
    return scratch.Reserve((3 * std::ssize(step.coupled) + 2 * std::ssize(step.redundant)) * width);
  }

  template <typename Assign>
  void Copy(const Int32s& rows, Block& block, const Assign& assign) {
    for (Index i = 0; i < block.rows(); ++i) {
      for (Index j = 0; j < block.cols(); ++j) assign(block(i, j), values_(rows[i], j));
    }
  }

  const Elimination& step_;
  RowMatrix& values_;

 public:
  Block coupled;
  Block skeleton;  // The first rows of `coupled`.
  Block redundant;
  Block spare;
};

// y += sign * a * x, for a dense matrix `a` or its transpose.
template <typename Dense>
void AddProduct(double sign, const Dense& a, Block& x, Block& y) {
  if (a.size() == 0) return;
  if (x.cols() == 1) {
    Eigen::Map<Vector>(y.data(), y.size()).noalias() +=
        sign * a * Eigen::Map<const Vector>(x.data(), x.size());
    return;
  }
  if (sign < 0) x *= -1;
  MultiplyRows(a.rows(), a.cols(), x.cols(), {a.data(), a.rowStride(), a.colStride()},
               {x.data(), x.cols()}, {y.data(), y.cols()}, Into::kAdd);
  if (sign < 0) x *= -1;
}

// values = (I + V middle Vᵀ) values, for one of the local blocks.
void ApplyThin(const Elimination& step, const Matrix& middle, double* scratch, Block& values) {
  Block projected(scratch, middle.rows(), values.cols());
  Block mixed(projected.data() + projected.size(), middle.rows(), values.cols());
  projected.setZero();
  mixed.setZero();
  AddProduct(1, step.thin_factor.transpose(), values, projected);
  AddProduct(1, middle, projected, mixed);
  AddProduct(1, step.thin_factor, mixed, values);
}

// to = G from, or Gᵀ from.
void ApplyInverseRoot(const Elimination& step, Transpose transpose, double* scratch, Block& from,
                      Block& to) {
  if (step.scales.size() > 0) {
    to = from;
    if (transpose == Transpose::kNo) to.array().colwise() *= step.scales.array();
    ApplyThin(step, step.inverse_root, scratch, to);
    if (transpose == Transpose::kYes) to.array().colwise() *= step.scales.array();
    return;
  }
  to.setZero();
  if (transpose == Transpose::kYes) {
    AddProduct(1, step.inverse_root.transpose(), from, to);
  } else {
    AddProduct(1, step.inverse_root, from, to);
  }
}

// z = Σ G (b_R − T b_S), and b_coupled −= Mᵀ z.
void ForwardStep(const Elimination& step, RowMatrix& values) {
  Local local(step, values);
  Block& z = local.spare;
  WhitenRedundant(step, local.skeleton, local.redundant, z, local.spare_end());
  z.topRows(step.negative) *= -1;
  AddProduct(-1, step.multipliers.transpose(), z, local.coupled);
  local.Store(z);
}

// x_R = Gᵀ (z − Σ M x_coupled), and x_S −= Tᵀ x_R.
void BackwardStep(const Elimination& step, RowMatrix& values) {
  Local local(step, values);
  local.spare.setZero();
  AddProduct(1, step.multipliers, local.coupled, local.spare);
  local.spare.topRows(step.negative) *= -1;
  local.spare = local.redundant - local.spare;
  ApplyInverseRoot(step, Transpose::kYes, local.spare_end(), local.spare, local.redundant);
  AddProduct(-1, step.interpolation.transpose(), local.redundant, local.skeleton);
  local.Store(local.redundant);
}

// Undoes ForwardStep, for a positive definite pivot.
void CorrelateStep(const Elimination& step, RowMatrix& values) {
  Local local(step, values);
  AddProduct(1, step.multipliers.transpose(), local.redundant, local.coupled);
  if (step.scales.size() > 0) {
    // (I + V Vᵀ)^(1/2) = (I + V Vᵀ) (I + V C Vᵀ).
    const Index rank = step.inverse_root.rows();
    ApplyThin(step, step.inverse_root, local.spare_end(), local.redundant);
    ApplyThin(step, Matrix::Identity(rank, rank), local.spare_end(), local.redundant);
    local.redundant.array().colwise() /= step.scales.array();
  } else {
    Matrix own = local.redundant;
    SolveLower(step.inverse_root, Transpose::kNo, own);
    local.redundant = own;
  }
  AddProduct(1, step.interpolation, local.skeleton, local.redundant);
  local.Store(local.redundant);
}

double Power(double scale, int power) { return power == 0 ? 1 : (power > 0 ? scale : 1 / scale); }

}  // namespace

void WhitenRedundant(const Elimination& step, Block& skeleton, Block& redundant, Block& whitened,
                     double* scratch) {
  AddProduct(-1, step.interpolation, skeleton, redundant);
  ApplyInverseRoot(step, Transpose::kNo, scratch, redundant, whitened);
}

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
    ParallelFor(std::ssize(round), [&](Index j) {
      if (j % 64 == 0) context.ThrowIfCancelled();
      step(round[j], values);
    });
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

#include "core/base/linalg.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/lapack.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"

namespace hcov {
namespace {

using lapack::Int, lapack::kTile, lapack::RequireDecomposable, lapack::Stride, lapack::Workspace;

// A call into LAPACK cannot be cancelled, so work of more operations than this goes in panels.
constexpr double kMostAtOnce = 4e9;

// Few enough that a cancellation is soon seen.
Index ColumnsPerSolve(Index rows) { return rows > 8192 ? kTile / 8 : kTile; }

// Returns 0 where an estimate of 1 / cond₁ would be NaN, or `estimate` fails.
template <typename Estimate>
double EstimateCondition(Index order, double norm, const Estimate& estimate) {
  if (!std::isfinite(norm)) return 0;
  Vector work(4 * order + 1);
  std::vector<int> indices(order + 1);
  double reciprocal = 0;
  const bool failed = estimate(&reciprocal, work.data(), indices.data()) != 0;
  return failed || std::isnan(reciprocal) ? 0 : reciprocal;
}

template <typename Left>
Matrix MultiplyInTiles(const Left& a, ConstMatrixRef b, const Context& context) {
  Matrix product = LargeMatrix(a.rows(), b.cols());
  const Index width =
      std::max(kTile, static_cast<Index>(kMostAtOnce) / (4 * kTile * (a.cols() + 1)));
  const Index strips = (b.cols() + width - 1) / width;
  ParallelFor((a.rows() + 2 * kTile - 1) / (2 * kTile) * strips, [&](Index tile) {
    context.ThrowIfCancelled();
    const Index row = tile / strips * 2 * kTile;
    const Index column = tile % strips * width;
    auto own = product.block(row, column, std::min(2 * kTile, a.rows() - row),
                             std::min(width, b.cols() - column));
    own.noalias() = a.middleRows(row, own.rows()) * b.middleCols(column, own.cols());
  });
  return product;
}

}  // namespace

Matrix MultiplyDense(ConstMatrixRef a, ConstMatrixRef b, const Context& context) {
  return MultiplyInTiles(a, b, context);
}

Matrix MultiplyTransposedDense(ConstMatrixRef a, ConstMatrixRef b, const Context& context) {
  return MultiplyInTiles(a.transpose(), b, context);
}

bool FactorCholesky(MatrixRef a, const Context& context) {
  const Index n = a.rows();
  for (Index done = 0; done < n; done += kTile) {
    const Index width = std::min(kTile, n - done);
    const Index rest = n - done - width;
    auto pivot = a.block(done, done, width, width);
    if (LAPACKE_dpotrf_work(LAPACK_COL_MAJOR, 'L', Int(width), pivot.data(), Stride(a)) != 0) {
      return false;
    }
    auto panel = a.block(done + width, done, rest, width);
    ParallelPieces(rest, kTile, [&](Index begin, Index count) {
      pivot.triangularView<Eigen::Lower>().transpose().solveInPlace<Eigen::OnTheRight>(
          panel.middleRows(begin, count));
    });
    ParallelPieces(rest, kTile, [&](Index begin, Index count) {
      context.ThrowIfCancelled();
      const Index at = n - rest + begin;
      const Index below = rest - begin - count;
      a.block(at, at, count, count)
          .selfadjointView<Eigen::Lower>()
          .rankUpdate(panel.middleRows(begin, count), -1);
      a.block(at + count, at, below, count).noalias() -=
          panel.bottomRows(below) * panel.middleRows(begin, count).transpose();
    });
  }
  return a.diagonal().allFinite();
}

void SolveLower(ConstMatrixRef lower, Transpose transpose, MatrixRef b, const Context& context) {
  const Index n = lower.rows();
  const Index panels = (n + kTile - 1) / kTile;
  // BLAS multiplies faster than it solves, and a single column faster still.
  ParallelPieces(n > 0 ? b.cols() : 0, kTile, [&](Index begin, Index count) {
    for (Index k = 0; k < panels; ++k) {
      context.ThrowIfCancelled();
      const Index first = kTile * (transpose == Transpose::kYes ? panels - 1 - k : k);
      const Index width = std::min(kTile, n - first);
      const auto pivot = lower.block(first, first, width, width);
      const auto panel = lower.block(first + width, first, n - first - width, width);
      auto own = b.block(first, begin, width, count);
      auto rest = b.block(first + width, begin, panel.rows(), count);
      if (transpose == Transpose::kYes) {
        own.noalias() -= panel.transpose() * rest;
        pivot.transpose().triangularView<Eigen::Upper>().solveInPlace(own);
      } else {
        pivot.triangularView<Eigen::Lower>().solveInPlace(own);
        rest.noalias() -= panel * own;
      }
    }
  });
}

void InvertLower(MatrixRef lower, const Context& context) {
  if ((lower.diagonal().array() == 0).any()) {
    Fail(ErrorCode::kNumerical, "a triangular factor is singular; add noise, or rescale the model");
  }
  // Columns of the inverse depend only on the factor from those columns on.
  Index rest = lower.rows();
  for (; std::pow(static_cast<double>(rest), 3) / 3 > kMostAtOnce; rest -= 2 * kTile) {
    Matrix columns = Matrix::Identity(rest, 2 * kTile);
    SolveLower(lower.bottomRightCorner(rest, rest), Transpose::kNo, columns, context);
    lower.bottomRightCorner(rest, rest).leftCols(2 * kTile) = columns;
  }
  LAPACKE_dtrtri_work(LAPACK_COL_MAJOR, 'L', 'N', Int(rest),
                      lower.bottomRightCorner(rest, rest).data(), Stride(lower));
  lower.triangularView<Eigen::StrictlyUpper>().setZero();
}

double CholeskyReciprocalCondition(ConstMatrixRef lower, double norm) {
  return EstimateCondition(lower.rows(), norm, [&](double* result, double* work, int* indices) {
    return LAPACKE_dpocon_work(LAPACK_COL_MAJOR, 'L', Int(lower.rows()), lower.data(),
                               Stride(lower), norm, result, work, indices);
  });
}

double OneNorm(ConstMatrixRef a) {
  return a.size() == 0 ? 0 : a.cwiseAbs().colwise().sum().maxCoeff();
}

// What dgetrf computes, but a panel at a time, so that it can be threaded and cancelled. dgetrf2
// divides by a tiny pivot where the symmetric routines would overflow on its reciprocal.
IndefiniteFactor::IndefiniteFactor(Matrix a, const Context& context)
    : factor_(std::move(a)), pivots_(factor_.rows()) {
  constexpr Index kPanel = 96;
  const Index n = size();
  for (Index j = 0; j < n; ++j) factor_.row(j).tail(n - j - 1) = factor_.col(j).tail(n - j - 1);
  std::iota(pivots_.begin(), pivots_.end(), 1);
  for (Index done = 0; done < n; done += kPanel) {
    context.ThrowIfCancelled();
    const Index width = std::min(kPanel, n - done);
    const Index rest = n - done - width;
    auto panel = factor_.block(done, done, n - done, width);
    // Entries at most double with each column of the panel.
    singular_ = !(panel.array().abs() < 0x1p900).all() ||
                LAPACKE_dgetrf2_work(LAPACK_COL_MAJOR, Int(n - done), Int(width), panel.data(),
                                     Stride(factor_), &pivots_[done]) != 0;
    for (Index i = done; i < done + width && !singular_; ++i) pivots_[i] += Int(done);
    if (singular_) return;
    const auto swap_rows = [&](Index first, Index count) {
      LAPACKE_dlaswp_work(LAPACK_COL_MAJOR, Int(count), factor_.col(first).data(), Stride(factor_),
                          Int(done + 1), Int(done + width), pivots_.data(), 1);
    };
    ParallelPieces(done, kTile, swap_rows);
    ParallelPieces(rest, kTile, [&](Index begin, Index count) {
      swap_rows(n - rest + begin, count);
      auto upper = factor_.block(done, n - rest + begin, width, count);
      panel.topRows(width).triangularView<Eigen::UnitLower>().solveInPlace(upper);
      factor_.block(n - rest, n - rest + begin, rest, count).noalias() -=
          panel.bottomRows(rest) * upper;
    });
  }
}

IndefiniteFactor::IndefiniteFactor(Reader& reader)
    : factor_(reader.ReadMatrix<Matrix>()),
      pivots_(reader.ReadValues<std::vector<int>>()),
      singular_(reader.ReadFlag()) {
  RequireIntact(factor_.cols() == size() && std::ssize(pivots_) == size(), "dense factor");
  for (const int pivot : pivots_) RequireIntact(pivot >= 1 && pivot <= size(), "pivots");
}

void IndefiniteFactor::Save(Writer& writer) const {
  writer.WriteMatrix(factor_);
  writer.WriteValues(pivots_);
  writer.WriteFlag(singular_);
}

double IndefiniteFactor::ReciprocalCondition(double norm) const {
  if (singular_) return 0;
  return EstimateCondition(size(), norm, [&](double* result, double* work, int* indices) {
    return LAPACKE_dgecon_work(LAPACK_COL_MAJOR, '1', Int(size()), factor_.data(), Stride(factor_),
                               norm, result, work, indices);
  });
}

void IndefiniteFactor::Solve(MatrixRef b, const Context& context) const {
  if (singular_) b.setConstant(std::numeric_limits<double>::quiet_NaN());
  if (singular_ || b.size() == 0) return;
  ParallelPieces(b.cols(), ColumnsPerSolve(size()) / 4, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    LAPACKE_dgetrs_work(LAPACK_COL_MAJOR, 'N', Int(size()), Int(count), factor_.data(),
                        Stride(factor_), pivots_.data(), b.col(begin).data(), Stride(b));
  });
}

double IndefiniteFactor::LogDeterminant() const {
  if (singular_) return -std::numeric_limits<double>::infinity();
  return factor_.diagonal().array().abs().log().sum();
}

QrFactor::QrFactor(Matrix a, const Context& context)
    : factor_(std::move(a)), scales_(std::min(factor_.rows(), factor_.cols())) {
  if (factor_.size() == 0) return;
  Vector work = Workspace(64 * static_cast<double>(factor_.cols()), factor_.cols());
  for (Index done = 0; done < scales_.size(); done += kTile / 4) {
    auto rest = factor_.bottomRightCorner(factor_.rows() - done, factor_.cols() - done);
    const Index count = scales_.size() - done;
    const bool is_last =
        count <= kTile / 4 ||
        2 * static_cast<double>(rest.size()) * static_cast<double>(count) <= kMostAtOnce;
    const Index width = is_last ? rest.cols() : kTile / 4;
    LAPACKE_dgeqrf_work(LAPACK_COL_MAJOR, Int(rest.rows()), Int(width), rest.data(),
                        Stride(factor_), &scales_[done], work.data(), Int(work.size()));
    if (is_last) return;
    Matrix t(width, width);
    LAPACKE_dlarft_work(LAPACK_COL_MAJOR, 'F', 'C', Int(rest.rows()), Int(width), rest.data(),
                        Stride(factor_), &scales_[done], t.data(), Int(width));
    ParallelPieces(rest.cols() - width, kTile, [&](Index first, Index columns) {
      context.ThrowIfCancelled();
      Matrix room(columns, width);
      LAPACKE_dlarfb_work(LAPACK_COL_MAJOR, 'L', 'T', 'F', 'C', Int(rest.rows()), Int(columns),
                          Int(width), rest.data(), Stride(factor_), t.data(), Int(width),
                          rest.col(width + first).data(), Stride(factor_), room.data(),
                          Int(columns));
    });
  }
}

QrFactor::QrFactor(Reader& reader, Index rows, Index columns)
    : factor_(reader.ReadMatrix<Matrix>()), scales_(reader.ReadMatrix<Vector>()) {
  RequireIntact(HasShape(factor_, rows, columns) && scales_.size() == std::min(rows, columns),
                "reflections");
}

void QrFactor::Save(Writer& writer) const {
  writer.WriteMatrix(factor_);
  writer.WriteMatrix(scales_);
}

Matrix QrFactor::R() const {
  return factor_.topRows(scales_.size()).triangularView<Eigen::Upper>();
}

void QrFactor::ApplyQ(Transpose transpose, MatrixRef b) const {
  if (b.size() == 0 || scales_.size() == 0) return;
  // LAPACK writes to the reflectors while it applies them, and this object is shared.
  Matrix reflectors = factor_.leftCols(scales_.size());
  constexpr Index kMostColumns = Index{1} << 20;  // Keeps the size of the workspace within an int.
  Vector work(64 * std::min(b.cols(), kMostColumns) + Index{65} * 64);
  for (Index first = 0; first < b.cols(); first += kMostColumns) {
    LAPACKE_dormqr_work(LAPACK_COL_MAJOR, 'L', transpose == Transpose::kYes ? 'T' : 'N',
                        Int(b.rows()), Int(std::min(kMostColumns, b.cols() - first)),
                        Int(scales_.size()), reflectors.data(), Stride(reflectors), scales_.data(),
                        b.col(first).data(), Stride(b), work.data(), Int(work.size()));
  }
}

CompactQr FactorCompactQr(Matrix a) {
  const Index count = std::min(a.rows(), a.cols());
  Matrix t = Matrix::Zero(count, count);
  if (count > 0) {
    Vector work(count * a.cols());
    LAPACKE_dgeqrt_work(LAPACK_COL_MAJOR, Int(a.rows()), Int(a.cols()), Int(count), a.data(),
                        Stride(a), t.data(), Stride(t), work.data());
  }
  Matrix r = a.topRows(count).triangularView<Eigen::Upper>();
  a.conservativeResize(Eigen::NoChange, count);
  a.topRows(count).triangularView<Eigen::StrictlyUpper>().setZero();
  a.diagonal().setOnes();
  return {std::move(a), std::move(t), std::move(r)};
}

SingularValues DecomposeSingular(Matrix a) {
  const Index count = std::min(a.rows(), a.cols());
  Matrix left(a.rows(), count);
  Vector values(count);
  Matrix right(count, a.cols());
  if (count == 0) return {std::move(left), std::move(values), right.transpose()};
  RequireDecomposable(AreFinite(a));
  const auto order = static_cast<double>(count);
  Vector work = Workspace(4 * order * order + 70 * static_cast<double>(a.rows() + a.cols()), count);
  std::vector<int> indices(8 * count);
  // Divide and conquer fails to converge on rare matrices, which the QR iteration takes.
  Matrix copy = a;
  if (LAPACKE_dgesdd_work(LAPACK_COL_MAJOR, 'S', Int(a.rows()), Int(a.cols()), copy.data(),
                          Stride(copy), values.data(), left.data(), Stride(left), right.data(),
                          Stride(right), work.data(), Int(work.size()), indices.data()) != 0 &&
      LAPACKE_dgesvd_work(LAPACK_COL_MAJOR, 'S', 'S', Int(a.rows()), Int(a.cols()), a.data(),
                          Stride(a), values.data(), left.data(), Stride(left), right.data(),
                          Stride(right), work.data(), Int(work.size())) != 0) {
    Fail(ErrorCode::kNumerical,
         "a singular value decomposition failed; rescale the points or the kernel");
  }
  return {std::move(left), std::move(values), right.transpose()};
}

}  // namespace hcov

#include "core/base/linalg.h"

#include <algorithm>
#include <cmath>
#include <complex>

#include "core/base/archive.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"

#define lapack_complex_float std::complex<float>
#define lapack_complex_double std::complex<double>
#include <lapacke.h>

// One step of dsytrf, which LAPACKE does not wrap.
// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" void dlasyf_(const char* triangle, const int* size, const int* most_columns,
                        int* columns, double* a, const int* stride, int* pivots, double* work,
                        const int* work_stride, int* info, std::size_t triangle_length);

namespace hcov {
namespace {

constexpr Index kTile = 256;

int Int(Index value) { return static_cast<int>(value); }

// LAPACK wants a leading dimension of at least 1, even for an empty matrix.
template <typename Dense>
int Stride(const Dense& a) {
  return Int(std::max<Index>(a.outerStride(), 1));
}

// Few enough that a cancellation is soon seen.
Index ColumnsPerSolve(Index rows) { return rows > 8192 ? kTile / 8 : kTile; }

}  // namespace

Matrix MultiplyDense(ConstMatrixRef a, ConstMatrixRef b, const Context& context) {
  Matrix product = LargeMatrix(a.rows(), b.cols());
  ParallelPieces(a.rows(), 2 * kTile, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    product.middleRows(begin, count).noalias() = a.middleRows(begin, count) * b;
  });
  return product;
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
      a.block(n - rest + begin, n - rest + begin, rest - begin, count).noalias() -=
          panel.bottomRows(rest - begin) * panel.middleRows(begin, count).transpose();
    });
  }
  return a.diagonal().allFinite();
}

void SolveLower(ConstMatrixRef lower, Transpose transpose, MatrixRef b, const Context& context) {
  if (b.size() == 0) return;
  ParallelPieces(b.cols(), ColumnsPerSolve(lower.rows()), [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    if (transpose == Transpose::kYes) {
      lower.transpose().triangularView<Eigen::Upper>().solveInPlace(b.middleCols(begin, count));
    } else {
      lower.triangularView<Eigen::Lower>().solveInPlace(b.middleCols(begin, count));
    }
  });
}

void InvertLower(MatrixRef lower) {
  LAPACKE_dtrtri_work(LAPACK_COL_MAJOR, 'L', 'N', Int(lower.rows()), lower.data(), Stride(lower));
  lower.triangularView<Eigen::StrictlyUpper>().setZero();
}

Vector DecomposeSymmetric(MatrixRef a) {
  Vector values(a.rows());
  if (a.rows() == 0) return values;
  if (LAPACKE_dsyevd(LAPACK_COL_MAJOR, 'V', 'L', Int(a.rows()), a.data(), Stride(a),
                     values.data()) != 0) {
    Fail(ErrorCode::kNumerical, "an eigendecomposition failed; rescale the points or the kernel");
  }
  return values;
}

double CholeskyReciprocalCondition(ConstMatrixRef lower, double norm) {
  double reciprocal = 0;
  LAPACKE_dpocon(LAPACK_COL_MAJOR, 'L', Int(lower.rows()), lower.data(), Stride(lower), norm,
                 &reciprocal);
  return reciprocal;
}

double OneNorm(ConstMatrixRef a) {
  return a.size() == 0 ? 0 : a.cwiseAbs().colwise().sum().maxCoeff();
}

// What dsytrf computes, but a panel at a time, so that it can be cancelled.
IndefiniteFactor::IndefiniteFactor(Matrix a, const Context& context)
    : factor_(std::move(a)), pivots_(factor_.rows()) {
  constexpr int kPanel = 64;
  const int stride = Stride(factor_);
  Matrix work(stride, kPanel);
  for (int done = 0; done < size();) {
    context.ThrowIfCancelled();
    const int rest = Int(size()) - done;
    int columns = 0;
    int info = 0;
    dlasyf_("L", &rest, &kPanel, &columns, &factor_(done, done), &stride, &pivots_[done],
            work.data(), &stride, &info, 1);
    singular_ = singular_ || info != 0;
    // The step counts rows from its own first, and negates those of 2 × 2 pivots.
    for (int i = done; i < done + columns; ++i) pivots_[i] += pivots_[i] > 0 ? done : -done;
    done += columns;
  }
}

IndefiniteFactor::IndefiniteFactor(Reader& reader)
    : factor_(reader.ReadMatrix<Matrix>()),
      pivots_(reader.ReadValues<std::vector<int>>()),
      singular_(reader.ReadFlag()) {
  RequireIntact(factor_.cols() == size() && std::ssize(pivots_) == size(), "dense factor");
  for (Index i = 0; i < size(); ++i) {
    const Index pivot = pivots_[i];
    RequireIntact(pivot != 0 && std::abs(pivot) <= size(), "pivots");
    if (pivot > 0) continue;
    ++i;
    RequireIntact(i < size() && pivots_[i] == pivot, "pivots");
  }
}

void IndefiniteFactor::Save(Writer& writer) const {
  writer.WriteMatrix(factor_);
  writer.WriteValues(pivots_);
  writer.WriteFlag(singular_);
}

double IndefiniteFactor::ReciprocalCondition(double norm) const {
  double reciprocal = 0;
  if (!singular_) {
    LAPACKE_dsycon(LAPACK_COL_MAJOR, 'L', Int(factor_.rows()), factor_.data(), Stride(factor_),
                   pivots_.data(), norm, &reciprocal);
  }
  return reciprocal;
}

void IndefiniteFactor::Solve(MatrixRef b, const Context& context) const {
  if (b.size() == 0) return;
  constexpr Index kColumns = 8;
  ParallelPieces(b.cols(), kColumns, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    LAPACKE_dsytrs_work(LAPACK_COL_MAJOR, 'L', Int(size()), Int(count), factor_.data(),
                        Stride(factor_), pivots_.data(), b.col(begin).data(), Stride(b));
  });
}

double IndefiniteFactor::LogDeterminant() const {
  double sum = 0;
  for (Index i = 0; i < factor_.rows(); ++i) {
    double determinant = factor_(i, i);
    if (pivots_[i] < 0) {  // A 2 × 2 pivot.
      determinant = determinant * factor_(i + 1, i + 1) - factor_(i + 1, i) * factor_(i + 1, i);
      ++i;
    }
    sum += std::log(std::abs(determinant));
  }
  return sum;
}

QrFactor::QrFactor(Matrix a)
    : factor_(std::move(a)), scales_(std::min(factor_.rows(), factor_.cols())) {
  if (factor_.size() == 0) return;
  Vector work(64 * factor_.cols());
  LAPACKE_dgeqrf_work(LAPACK_COL_MAJOR, Int(factor_.rows()), Int(factor_.cols()), factor_.data(),
                      Stride(factor_), scales_.data(), work.data(), Int(work.size()));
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
  Vector work(64 * b.cols() + Index{65} * 64);
  LAPACKE_dormqr_work(LAPACK_COL_MAJOR, 'L', transpose == Transpose::kYes ? 'T' : 'N',
                      Int(b.rows()), Int(b.cols()), Int(scales_.size()), reflectors.data(),
                      Stride(reflectors), scales_.data(), b.data(), Stride(b), work.data(),
                      Int(work.size()));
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
  if (count > 0 &&
      LAPACKE_dgesdd(LAPACK_COL_MAJOR, 'S', Int(a.rows()), Int(a.cols()), a.data(), Stride(a),
                     values.data(), left.data(), Stride(left), right.data(), Stride(right)) != 0) {
    Fail(ErrorCode::kNumerical,
         "a singular value decomposition failed; rescale the points or the kernel");
  }
  return {std::move(left), std::move(values), right.transpose()};
}

}  // namespace hcov

#include "core/posterior/system/whitener.h"

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/posterior/system/reduction.h"

namespace hcov {
namespace {

constexpr Index kPiece = 1024;
// The data may not tell some centres apart.
constexpr double kRidge = 1e-7;
constexpr Index kMostModes = 512;
// A mode whose signal is less than this share of the noise slows nothing down.
constexpr double kFaint = 0.25;

void WriteSparse(const SparseMatrix& matrix, Writer& writer) {
  writer.WriteValues(std::span(matrix.outerIndexPtr(), matrix.rows() + 1));
  writer.WriteValues(std::span(matrix.innerIndexPtr(), matrix.nonZeros()));
  writer.WriteValues(std::span(matrix.valuePtr(), matrix.nonZeros()));
}

SparseMatrix ReadSparse(Reader& reader, Index rows, Index width) {
  const auto starts = reader.ReadValues<Indices>();
  const auto columns = reader.ReadValues<Indices>();
  const auto values = reader.ReadValues<std::vector<double>>();
  RequireIntact(std::ssize(starts) == rows + 1 && starts.front() == 0 &&
                    std::ranges::is_sorted(starts) && starts.back() == std::ssize(values) &&
                    columns.size() == values.size() && AreBelow(columns, width),
                "preconditioner");
  for (Index row = 0; row < rows; ++row) {
    const auto own = std::span(columns).subspan(starts[row], starts[row + 1] - starts[row]);
    RequireIntact(std::ranges::adjacent_find(own, std::greater_equal<>()) == own.end(),
                  "preconditioner");
  }
  return Eigen::Map<const SparseMatrix>(rows, width, starts.back(), starts.data(), columns.data(),
                                        values.data());
}

}  // namespace

Whitener::Whitener(SparseMatrix root, const Matrix& seen, InducedSignal signal,
                   const Context& context)
    : shrink_(std::move(signal.factor)) {
  root_.swap(root);
  seen_ = Drift::Table(Scale(seen));
  if (signal.coarse.seen.cols() > 0) FactorCoarse(signal.coarse, context);
  if (shrink_.size() == 0) return;
  constexpr Index kStrip = 32;
  for (Index first = 0; first < shrink_.rows(); first += kStrip) {
    auto strip = shrink_.middleRows(first, std::min(kStrip, shrink_.rows() - first));
    strip = Scale(Matrix(strip.transpose())).transpose();
  }
  if (seen_.terms() > 0) {
    const Matrix shares = shrink_ * seen_.basis();
    shrink_.noalias() -= shares * seen_.basis().transpose();
  }
  Diagonalize(context);
}

Whitener::Whitener(Reader& reader, const Matrix& seen)
    : root_(ReadSparse(reader, seen.rows(), seen.rows())),
      shrink_(reader.ReadMatrix<Matrix>()),
      rank_(reader.Read<Index>()) {
  RequireIntact(IsWithin(0, rank_, shrink_.rows()) && (rank_ == 0 || shrink_.cols() == seen.rows()),
                "preconditioner");
  seen_ = Drift::Table(Scale(seen));
  middle_ = reader.ReadMatrix<Matrix>();
  if (middle_.size() == 0) return;
  covariance_ = reader.ReadMatrix<Matrix>();
  RequireIntact(middle_.rows() == middle_.cols() && covariance_.rows() == middle_.rows() &&
                    covariance_.cols() <= middle_.rows(),
                "coarse space");
  coarse_ = ReadSparse(reader, seen.rows(), middle_.rows());
}

void Whitener::Save(Writer& writer) const {
  WriteSparse(root_, writer);
  writer.WriteMatrix(shrink_);
  writer.Write(rank_);
  writer.WriteMatrix(middle_);
  if (middle_.size() == 0) return;
  writer.WriteMatrix(covariance_);
  WriteSparse(coarse_, writer);
}

// With Vᵀ V = G Gᵀ and I + Gᵀ C G = L Lᵀ, the columns of V G⁻ᵀ are orthonormal, and so
// X = G⁻ᵀ (I − L⁻ᵀ) G⁻¹ whitens I + V C Vᵀ.
void Whitener::FactorCoarse(const CoarseSpace& space, const Context& context) {
  coarse_ = space.seen;
  const SparseMatrix scaled = root_ * coarse_;
  const Index size = coarse_.cols();
  Matrix g = NormalMatrix(scaled, Vector::Ones(coarse_.rows()), AllIndices(size), size, context);
  g.diagonal() = (g.diagonal().array() > 0).select((1 + kRidge) * g.diagonal(), 1);
  if (seen_.terms() > 0) {
    const Matrix shares = MultiplyTransposed(scaled, seen_.basis());
    g.noalias() -= shares * shares.transpose();
  }
  context.Report("preconditioning", 0.6);
  if (!FactorCholesky(g, context)) return;
  g.triangularView<Eigen::StrictlyUpper>().setZero();
  Matrix l =
      MultiplyDense(Matrix(g.transpose()), MultiplyDense(space.covariance, g, context), context);
  l.diagonal().array() += 1;
  if (!FactorCholesky(l, context)) return;
  context.Report("preconditioning", 0.8);
  Matrix inverse = Matrix::Identity(size, size);
  SolveLower(g, Transpose::kNo, inverse, context);
  middle_ = inverse;
  SolveLower(l, Transpose::kYes, inverse, context);
  middle_ -= inverse;
  SolveLower(g, Transpose::kYes, middle_, context);
  covariance_ = space.covariance.leftCols(std::min(kMostModes, size / 2));
}

// With Uᵀ U = Z Λ Zᵀ and V = U Z Λ^(−1/2): (I + U Uᵀ)^(−1/2) = I − V (I − (I + Λ)^(−1/2)) Vᵀ.
void Whitener::Diagonalize(const Context& context) {
  context.Report("preconditioning", 0.55);
  const Index size = shrink_.rows();
  Matrix gram = Matrix::Zero(size, size);
  constexpr Index kStrip = 128;
  ParallelPieces(size, kStrip, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    gram.block(begin, begin, size - begin, count).noalias() =
        shrink_.bottomRows(size - begin) * shrink_.middleRows(begin, count).transpose();
  });
  RequireIn("operator", gram.allFinite(), "H Q Hᵀ overflows; rescale the operator or the kernel");
  const Vector eigenvalues = DecomposeSymmetric(gram, context);
  rank_ = (eigenvalues.array() > kFaint).count();
  const auto kept = eigenvalues.tail(rank_).array();
  const Vector lengths = ((1 - (1 + kept).rsqrt()) / kept).sqrt();
  const Matrix rotation = lengths.asDiagonal() * gram.rightCols(rank_).transpose();
  context.Report("preconditioning", 0.75);
  ParallelPieces(rank_ > 0 ? shrink_.cols() : 0, kPiece, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    shrink_.block(0, begin, rank_, count) = rotation * shrink_.middleCols(begin, count);
  });
}

void Whitener::RemoveDrift(MatrixRef z) const {
  if (seen_.terms() > 0) z.noalias() -= seen_.basis() * (seen_.basis().transpose() * z);
}

Matrix Whitener::Balance(Matrix z, Transpose transpose) const {
  RemoveDrift(z);
  if (middle_.size() > 0) {
    const Matrix sums = MultiplyTransposed(coarse_, ScaleTransposed(z));
    Matrix mixed(sums.rows(), sums.cols());
    ParallelPieces(sums.rows(), kPiece / 4, [&](Index begin, Index count) {
      if (transpose == Transpose::kYes) {
        mixed.middleRows(begin, count).noalias() =
            middle_.middleCols(begin, count).transpose() * sums;
      } else {
        mixed.middleRows(begin, count).noalias() = middle_.middleRows(begin, count) * sums;
      }
    });
    z -= Scale(Multiply(coarse_, mixed));
  }
  if (rank_ > 0) {
    const Index piece = std::max(kPiece, z.rows() / 32 + 1);
    std::vector<Matrix> parts((z.rows() + piece - 1) / piece);
    ParallelPieces(z.rows(), piece, [&](Index begin, Index count) {
      parts[begin / piece] = shrink_.block(0, begin, rank_, count) * z.middleRows(begin, count);
    });
    for (std::size_t i = 1; i < parts.size(); ++i) parts[0] += parts[i];
    ParallelPieces(z.rows(), piece, [&](Index begin, Index count) {
      z.middleRows(begin, count).noalias() -=
          shrink_.block(0, begin, rank_, count).transpose() * parts[0];
    });
  }
  // What rounding left of the drift is no longer small beside the rest.
  RemoveDrift(z);
  return z;
}

Matrix Whitener::FitDrift(ConstMatrixRef y) const {
  if (seen_.terms() == 0) return Matrix(0, y.cols());
  return seen_.to_user() * (seen_.basis().transpose() * Scale(y));
}

Matrix Whitener::LeadingModes(Index count) const {
  count = std::min(count, rank_ + covariance_.cols());
  Matrix modes(root_.rows(), seen_.terms() + count);
  modes.leftCols(seen_.terms()) = seen_.basis();
  if (count > 0 && rank_ > 0)
    modes.rightCols(count) = shrink_.middleRows(rank_ - count, count).transpose();
  if (count > 0 && rank_ == 0) {
    // What the data see of the field that each of the first centres interpolates.
    Matrix lower = covariance_.topLeftCorner(count, count);
    lower.diagonal().array() += kRidge;
    if (!FactorCholesky(lower, {})) return ScaleTransposed(seen_.basis());
    Matrix fields = covariance_.leftCols(count).transpose();
    SolveLower(lower, Transpose::kNo, fields);
    SolveLower(lower, Transpose::kYes, fields);
    modes.rightCols(count) = Scale(Multiply(coarse_, Matrix(fields.transpose())));
  }
  return ScaleTransposed(modes);
}

std::size_t Whitener::bytes() const {
  return SparseBytes(root_) + BytesOf(seen_.basis()) + BytesOf(shrink_) + SparseBytes(coarse_) +
         BytesOf(middle_) + BytesOf(covariance_);
}

}  // namespace hcov

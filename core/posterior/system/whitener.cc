#include "core/posterior/system/whitener.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

constexpr Index kPiece = 1024;
// A mode whose signal is less than this share of the noise slows nothing down.
constexpr double kFaint = 0.25;

}  // namespace

Whitener::Whitener(Vector row_scales, const Matrix& seen, Matrix signal_factor,
                   const Context& context)
    : row_scales_(std::move(row_scales)),
      seen_(Drift::Table(row_scales_.asDiagonal() * seen)),
      shrink_(std::move(signal_factor)) {
  if (shrink_.size() == 0) return;
  shrink_.array().rowwise() *= row_scales_.transpose().array();
  if (seen_.terms() > 0) {
    const Matrix shares = shrink_ * seen_.basis();
    shrink_.noalias() -= shares * seen_.basis().transpose();
  }
  Diagonalize(context);
}

Whitener::Whitener(Reader& reader, const Matrix& seen)
    : row_scales_(reader.ReadMatrix<Vector>()),
      shrink_(reader.ReadMatrix<Matrix>()),
      rank_(reader.Read<Index>()) {
  RequireIntact(row_scales_.size() == seen.rows() && IsWithin(0, rank_, shrink_.rows()) &&
                    (rank_ == 0 || shrink_.cols() == seen.rows()),
                "preconditioner");
  seen_ = Drift::Table(row_scales_.asDiagonal() * seen);
}

void Whitener::Save(Writer& writer) const {
  writer.WriteMatrix(row_scales_);
  writer.WriteMatrix(shrink_);
  writer.Write(rank_);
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
  const Vector eigenvalues = DecomposeSymmetric(gram);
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

Vector Whitener::Balance(Vector z) const {
  const auto remove_drift = [&] {
    for (Index a = 0; a < seen_.terms(); ++a)
      z -= seen_.basis().col(a).dot(z) * seen_.basis().col(a);
  };
  remove_drift();
  if (rank_ > 0) {
    Matrix parts(rank_, (z.size() + kPiece - 1) / kPiece);
    ParallelPieces(z.size(), kPiece, [&](Index begin, Index count) {
      parts.col(begin / kPiece).noalias() =
          shrink_.block(0, begin, rank_, count) * z.segment(begin, count);
    });
    const Vector modes = parts.rowwise().sum();
    ParallelPieces(z.size(), kPiece, [&](Index begin, Index count) {
      z.segment(begin, count).noalias() -=
          shrink_.block(0, begin, rank_, count).transpose() * modes;
    });
  }
  // What rounding left of the drift is no longer small beside the rest.
  remove_drift();
  return z;
}

Vector Whitener::FitDrift(ConstVectorRef y) const {
  if (seen_.terms() == 0) return {};
  return seen_.to_user() * (seen_.basis().transpose() * row_scales_.cwiseProduct(y));
}

std::size_t Whitener::bytes() const {
  return BytesOf(row_scales_) + BytesOf(seen_.basis()) + BytesOf(shrink_);
}

}  // namespace hcov

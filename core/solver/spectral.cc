#include "core/solver/spectral.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/solver/system.h"

// A vector is a table X with a row per point and a column per time, and (D ⊗ E) x is E X D.

namespace hcov {
namespace {

// The error of a computed eigenvalue, relative to the largest.
constexpr double kRounding = 2 * std::numeric_limits<double>::epsilon();
// The least eigenvalue of a matrix that only stands in, relative to the largest.
constexpr double kLeastStandIn = 1e-13;
constexpr Index kPiece = 384;

Eigen::Map<Matrix> TableOf(Matrix& x, Index column, Index points) {
  return {x.col(column).data(), points, x.rows() / points};
}

// x = (I ⊗ V) x, or with Vᵀ.
void RotateSpace(const Matrix& vectors, Transpose transpose, Matrix& x, const Context& context) {
  if (vectors.size() == 0) return;
  Eigen::Map<Matrix> tables(x.data(), vectors.rows(), x.size() / vectors.rows());
  ParallelPieces(tables.cols(), kPiece, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    auto piece = tables.middleCols(begin, count);
    if (transpose == Transpose::kYes) {
      piece = vectors.transpose() * piece;
    } else {
      piece = vectors * piece;
    }
  });
}

// x = (U ⊗ I) x, or with Uᵀ.
void RotateTime(const Matrix& vectors, Transpose transpose, Matrix& x, const Context& context) {
  if (vectors.size() == 0) return;
  const Index points = x.rows() / vectors.rows();
  ParallelFor(x.cols(), [&](Index j) {
    ParallelPieces(points, kPiece, [&](Index begin, Index count) {
      context.ThrowIfCancelled();
      auto table = TableOf(x, j, points);
      auto piece = table.middleRows(begin, count);
      if (transpose == Transpose::kYes) {
        piece = piece * vectors;
      } else {
        piece = piece * vectors.transpose();
      }
    });
  });
}

double Largest(const Vector& values) { return values.cwiseAbs().maxCoeff(); }
double RootMeanSquare(const Vector& values) {
  return values.stableNorm() / std::sqrt(static_cast<double>(values.size()));
}

class SpectralInverse final : public Preconditioner {
 public:
  SpectralInverse(std::shared_ptr<const Spectrum> time, std::shared_ptr<const Spectrum> space,
                  const ShiftedProduct& product, double floor)
      : time_(std::move(time)), space_(std::move(space)), product_(product), floor_(floor) {
    for (Index t = 0; t < time_->values.size() && definite_; ++t) {
      definite_ = Eigenvalues(t).minCoeff() > 0;
    }
  }

  // Those that go with eigenvalue t of the time factor.
  Eigen::ArrayXd Eigenvalues(Index t) const {
    Eigen::ArrayXd values =
        product_.variance * time_->values[t] * space_->values.array() + product_.noise;
    if (floor_ > 0) values = values.abs().max(floor_);
    return values;
  }

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    Matrix x = b;
    Rotate(Transpose::kYes, x, context);
    const Index points = space_->values.size();
    ParallelFor(time_->values.size(), [&](Index t) {
      x.middleRows(t * points, points).array().colwise() /= Eigenvalues(t);
    });
    Rotate(Transpose::kNo, x, context);
    return x;
  }
  bool is_definite() const override { return definite_; }
  std::size_t bytes() const override { return time_->bytes() + space_->bytes(); }

 private:
  void Rotate(Transpose transpose, Matrix& x, const Context& context) const {
    RotateSpace(space_->vectors, transpose, x, context);
    RotateTime(time_->vectors, transpose, x, context);
  }

  std::shared_ptr<const Spectrum> time_;
  std::shared_ptr<const Spectrum> space_;
  ShiftedProduct product_;
  double floor_;  // 0 to keep the eigenvalues as they are.
  bool definite_ = true;
};

// The blocks that share an inverse.
struct BlockGroup {
  Indices blocks;
  std::shared_ptr<const Preconditioner> inverse;
};

class BlockwiseInverse final : public Preconditioner {
 public:
  BlockwiseInverse(std::shared_ptr<const Spectrum> small, bool time_is_large, Vector multipliers,
                   std::vector<BlockGroup> groups)
      : small_(std::move(small)),
        time_is_large_(time_is_large),
        multipliers_(std::move(multipliers)),
        groups_(std::move(groups)) {}

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    const auto rotate = time_is_large_ ? RotateSpace : RotateTime;
    const Index points = time_is_large_ ? multipliers_.size() : b.rows() / multipliers_.size();
    Matrix x = b;
    rotate(small_->vectors, Transpose::kYes, x, context);
    for (Index j = 0; j < x.cols(); ++j) {
      auto table = TableOf(x, j, points);
      if (time_is_large_) {
        Matrix turned = table.transpose();
        SolveBlocks(turned, context);
        table = turned.transpose();
      } else {
        SolveBlocks(table, context);
      }
    }
    rotate(small_->vectors, Transpose::kNo, x, context);
    return x;
  }
  bool is_definite() const override {
    return std::ranges::all_of(
        groups_, [](const BlockGroup& group) { return group.inverse->is_definite(); });
  }
  std::size_t bytes() const override {
    std::size_t total = small_->bytes();
    for (const BlockGroup& group : groups_) total += group.inverse->bytes();
    return total;
  }

 private:
  // A column for each block.
  void SolveBlocks(MatrixRef columns, const Context& context) const {
    columns.array().rowwise() /= multipliers_.transpose().array();
    for (const BlockGroup& group : groups_) {
      const Matrix chosen = columns(Eigen::all, group.blocks);
      columns(Eigen::all, group.blocks) = group.inverse->Solve(chosen, context);
    }
  }

  std::shared_ptr<const Spectrum> small_;
  bool time_is_large_;
  Vector multipliers_;
  std::vector<BlockGroup> groups_;
};

}  // namespace

Spectrum SpectrumOf(Matrix matrix, const Context& context) {
  context.Report("factoring", 0);
  if (matrix.isDiagonal(0)) return {matrix.diagonal(), {}};
  Vector values = DecomposeSymmetric(matrix, context);
  return {std::move(values), std::move(matrix)};
}

double SpectrumBytes(Index size) {
  return 8 * static_cast<double>(size) * (3 * static_cast<double>(size) + 16);
}

void SaveSpectrum(const Spectrum& spectrum, Writer& writer) {
  WriteVersion(writer);
  writer.WriteMatrix(spectrum.values);
  writer.WriteMatrix(spectrum.vectors);
}

Spectrum LoadSpectrum(Reader& reader, Index size) {
  ReadVersion(reader);
  Spectrum spectrum = {reader.ReadMatrix<Vector>(), reader.ReadMatrix<Matrix>()};
  RequireIntact(spectrum.values.size() == size &&
                    (spectrum.vectors.size() == 0 || HasShape(spectrum.vectors, size, size)),
                "spectrum");
  return spectrum;
}

ProductInverse InvertSpectra(std::shared_ptr<const Spectrum> time,
                             std::shared_ptr<const Spectrum> space, const ShiftedProduct& product,
                             bool stands_in) {
  const Vector& times = time->values;
  const Vector& points = space->values;
  const double norm = product.variance * Largest(times) * Largest(points) + std::abs(product.noise);
  if (!std::isfinite(norm)) {
    Fail(ErrorCode::kNumerical, "the matrix overflows; rescale the kernels or the scale");
  }
  // The eigenvalues of a diagonal factor are exact.
  const double time_error = time->vectors.size() > 0 ? kRounding * Largest(times) : 0;
  const double space_error = space->vectors.size() > 0 ? kRounding * Largest(points) : 0;
  auto inverse = std::make_unique<SpectralInverse>(std::move(time), std::move(space), product,
                                                   stands_in ? kLeastStandIn * norm : 0);
  ProductInverse result = {.row_norm =
                               product.variance * RootMeanSquare(times) * RootMeanSquare(points)};
  double inverse_squares = 0;
  for (Index t = 0; t < times.size(); ++t) {
    const Eigen::ArrayXd values = inverse->Eigenvalues(t).abs();
    const Eigen::ArrayXd errors =
        product.variance * (time_error * points.array().abs() + std::abs(times[t]) * space_error) +
        kRounding * std::abs(product.noise);
    if (!stands_in && !(values > errors).all()) FailAsSingular(norm);
    result.log_determinant += values.log().sum();
    result.log_determinant_error += (errors / values).sum();
    result.noise_sensitivity =
        std::max(result.noise_sensitivity, std::abs(product.noise) / values.minCoeff());
    inverse_squares += (norm / values).square().sum();
  }
  result.typical_eigenvalue =
      norm / std::sqrt(inverse_squares / static_cast<double>(times.size() * points.size()));
  result.inverse = std::move(inverse);
  return result;
}

ProductInverse InvertBlocks(std::shared_ptr<const Spectrum> small, const LargeFactor& large,
                            const ShiftedProduct& product) {
  const double noise = std::abs(product.noise);
  Vector multipliers = product.variance * small->values.cwiseAbs();
  const double trace = large.trace > 0 ? large.trace : static_cast<double>(large.size);
  if (noise == 0 && !(multipliers.minCoeff() > kRounding * multipliers.maxCoeff())) {
    FailAsSingular(multipliers.maxCoeff() * trace);
  }
  ProductInverse result = {.row_norm = 0};
  const double typical_multiplier = RootMeanSquare(multipliers);
  // Below this a block is within a factor of two of its noise alone.
  multipliers = multipliers.cwiseMax(noise / trace);
  std::map<double, Indices> by_shift;
  for (Index k = 0; k < multipliers.size(); ++k) {
    const double shift = noise / multipliers[k];
    by_shift[shift > 0 ? std::pow(10.0, std::round(std::log10(shift))) : 0].push_back(k);
  }
  std::vector<BlockGroup> groups;
  Vector typical_inverses(multipliers.size());
  for (auto& [shift, blocks] : by_shift) {
    LargeFactor::Shifted shifted = large.invert(shift);
    typical_inverses(blocks) = (shifted.typical_eigenvalue * multipliers(blocks)).cwiseInverse();
    result.row_norm = typical_multiplier * shifted.row_norm;
    groups.push_back({std::move(blocks), std::move(shifted.inverse)});
  }
  result.typical_eigenvalue = 1 / RootMeanSquare(typical_inverses);
  result.inverse = std::make_unique<BlockwiseInverse>(std::move(small), large.is_time,
                                                      std::move(multipliers), std::move(groups));
  return result;
}

}  // namespace hcov

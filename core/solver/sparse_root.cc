#include "core/solver/sparse_root.h"

#include <Eigen/SparseCholesky>

#include "core/base/error.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

using ByColumns = Eigen::SparseMatrix<double, Eigen::ColMajor, Index>;

class Cholesky final : public Eigen::SimplicialLLT<ByColumns> {
 public:
  // Known once the pattern is analysed.
  double entries() const { return static_cast<double>(m_matrix.nonZeros()); }
  Vector pivots() const { return m_matrix.diagonal(); }
};

}  // namespace

std::optional<SparseMatrix> SparseRoot(const SparseMatrix& matrix, const Reserver& reserve) {
  const Vector variances = matrix.diagonal();
  if (variances.minCoeff() < 0) return std::nullopt;
  ByColumns shifted(matrix.rows(), matrix.rows());
  shifted = (kSparseRootMargin * variances.array() + 1e-300).matrix().asDiagonal();
  shifted += ByColumns(matrix);
  Cholesky factor;
  factor.analyzePattern(shifted);
  const Lease room = reserve(48 * factor.entries());
  factor.factorize(shifted);
  if (factor.info() != Eigen::Success) return std::nullopt;
  SparseMatrix root = factor.permutationPinv() * SparseMatrix(ByColumns(factor.matrixL()));
  root.makeCompressed();
  if (!Eigen::Map<const Vector>(root.valuePtr(), root.nonZeros()).allFinite()) return std::nullopt;
  return root;
}

struct SparseCholesky::Factor {
  Cholesky cholesky;
};

SparseCholesky::SparseCholesky(const SparseMatrix& matrix, const Reserver& reserve)
    : factor_(std::make_unique<Factor>()) {
  const ByColumns by_columns = matrix;
  Cholesky& factor = factor_->cholesky;
  factor.analyzePattern(by_columns);
  const Lease room = reserve(48 * factor.entries());
  factor.factorize(by_columns);
  // Below this share of a variance, a pivot is mostly rounding.
  constexpr double kLeastPivot = 1e-9;
  if (factor.info() != Eigen::Success ||
      (factor.pivots().array().square() <
       kLeastPivot * (factor.permutationP() * Vector(matrix.diagonal())).array())
          .any()) {
    Fail(ErrorCode::kNumerical, "{}; the matrix is singular, or nearly so", reserve.what);
  }
}

SparseCholesky::~SparseCholesky() = default;

Matrix SparseCholesky::Solve(ConstMatrixRef b) const {
  Matrix x(b.rows(), b.cols());
  ParallelFor(b.cols(), [&](Index j) { x.col(j) = factor_->cholesky.solve(Vector(b.col(j))); });
  return x;
}

double SparseCholesky::LogDeterminant() const {
  return 2 * factor_->cholesky.pivots().array().log().sum();
}

std::size_t SparseCholesky::bytes() const {
  return 32 * static_cast<std::size_t>(factor_->cholesky.entries());
}

bool IsSemidefinite(const SparseMatrix& matrix, const Reserver& reserve) {
  const Vector variances = matrix.diagonal();
  return (AbsoluteRowSums(matrix).array() <= 2 * variances.array()).all() ||
         SparseRoot(matrix, reserve).has_value();
}

}  // namespace hcov

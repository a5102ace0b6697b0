#include "core/solver/sparse_root.h"

#include <Eigen/SparseCholesky>

namespace hcov {
namespace {

using ByColumns = Eigen::SparseMatrix<double, Eigen::ColMajor, Index>;

class Cholesky final : public Eigen::SimplicialLLT<ByColumns> {
 public:
  // Known once the pattern is analysed.
  double entries() const { return static_cast<double>(m_matrix.nonZeros()); }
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

bool IsSemidefinite(const SparseMatrix& matrix, const Reserver& reserve) {
  const Vector variances = matrix.diagonal();
  return (AbsoluteRowSums(matrix).array() <= 2 * variances.array()).all() ||
         SparseRoot(matrix, reserve).has_value();
}

}  // namespace hcov

#pragma once

#include <memory>
#include <optional>

#include "core/base/resources.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// The share of each variance that SparseRoot adds, so that a singular matrix has a root too.
inline constexpr double kSparseRootMargin = 1e-10;

/// A sparse W with W Wᵀ equal to the symmetric `matrix`. Nothing unless that is positive
/// semidefinite.
std::optional<SparseMatrix> SparseRoot(const SparseMatrix& matrix, const Reserver& reserve);

/// The same test alone, which needs no factor if the diagonal outweighs the rest.
bool IsSemidefinite(const SparseMatrix& matrix, const Reserver& reserve);

/// The factor of a sparse symmetric matrix. Refuses one that is not positive definite. Immutable.
class SparseCholesky {
 public:
  SparseCholesky(const SparseMatrix& matrix, const Reserver& reserve);
  ~SparseCholesky();
  SparseCholesky(const SparseCholesky&) = delete;
  SparseCholesky& operator=(const SparseCholesky&) = delete;

  Matrix Solve(ConstMatrixRef b) const;
  double LogDeterminant() const;
  std::size_t bytes() const;

 private:
  struct Factor;
  std::unique_ptr<Factor> factor_;
};

}  // namespace hcov

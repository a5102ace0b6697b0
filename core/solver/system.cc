#include "core/solver/system.h"

namespace hcov {

RowMatrix KernelSystem::Block(IndexSpan rows, IndexSpan columns) const {
  RowMatrix block = kernel->Block(rows, columns);
  for (Index i = 0; i < block.rows(); ++i) {
    for (Index j = 0; j < block.cols(); ++j) {
      block(i, j) *= factors[rows[i]] * factors[columns[j]];
      if (rows[i] == columns[j]) block(i, j) += noise[rows[i]];
    }
  }
  return block;
}

void FailAsSingular(double norm) {
  Fail(ErrorCode::kNumerical,
       "the matrix is numerically singular: under this kernel some points follow from the others. "
       "Add a noise variance of at least {:.0e}, or choose a rougher kernel or a shorter length",
       norm > 0 ? 1e-11 * norm : 1e-11);
}

void FailAsSingular(const KernelSystem& system) {
  const Index row = system.size() / 2;
  const double row_sum =
      system.kernel->Block({&row, 1}, AllIndices(system.size())).cwiseAbs().sum();
  FailAsSingular(row_sum * system.factors.cwiseAbs2().maxCoeff());
}

}  // namespace hcov

#include "core/sampling/stationary.h"

#include <array>

namespace hcov {

Stationary Stationary::Of(const KernelEvaluator& kernel) {
  return {
      [kernel](const Matrix& rows, const Matrix& columns) { return kernel.Block(rows, columns); },
      kernel.AtZero()};
}

// Adding w² to r² multiplies the Gaussian exp(−t r²) by u = exp(−t w²). The smooth part gets the
// share 1 − (1 − u)³ of each, which is nearly all of a wide one and none of a narrow one.
Stationary Stationary::SmoothPart(const KernelEvaluator& kernel, double width) {
  const auto block = [kernel, width](const Matrix& rows, const Matrix& columns) {
    constexpr std::array<double, 3> kShares = {3, -3, 1};
    const Matrix origin = Matrix::Zero(1, rows.cols());
    Matrix lifted = Matrix::Zero(columns.rows(), rows.cols());
    RowMatrix sum = RowMatrix::Zero(rows.rows(), columns.rows());
    for (Index i = 0; i < rows.rows(); ++i) {
      Eigen::ArrayXd squared = Eigen::ArrayXd::Zero(columns.rows());
      for (Index a = 0; a < rows.cols(); ++a)
        squared += (columns.col(a).array() - rows(i, a)).square();
      for (const double share : kShares) {
        squared += width * width;
        lifted.col(0) = squared.sqrt();
        sum.row(i) += share * kernel.Block(origin, lifted);
      }
    }
    return sum;
  };
  const Matrix origin = Matrix::Zero(1, kernel.dimension());
  return {block, block(origin, origin)(0, 0)};
}

Stationary operator-(const Stationary& a, const Stationary& b) {
  return {[a, b](const Matrix& rows, const Matrix& columns) {
            return RowMatrix(a.block(rows, columns) - b.block(rows, columns));
          },
          a.at_zero - b.at_zero};
}

}  // namespace hcov

#include "core/fit/several/correlations.h"

#include <algorithm>
#include <cmath>

namespace hcov {

Correlations::Correlations(const Matrix& given, bool is_free) {
  const Eigen::ArrayXd variances = given.diagonal();
  const Vector inverses = (variances > 0).select(variances.rsqrt(), 0);
  given_ = given.cwiseProduct(inverses * inverses.transpose());
  given_.diagonal().setOnes();
  for (Index i = 0; is_free && i < given.rows(); ++i) {
    for (Index j = 0; j < i; ++j) {
      if (variances[i] > 0 && variances[j] > 0) pairs_.emplace_back(j, i);
    }
  }
}

// Both build the Cholesky factor row by row. `left` is what each row lacks of unit length.
Vector Correlations::Written() const {
  Matrix root = Matrix::Zero(given_.rows(), given_.rows());
  Vector left = Vector::Ones(root.rows());
  Vector x(size());
  for (Index k = 0; const auto& [j, i] : pairs_) {
    const double partial = (given_(i, j) - root.row(i).dot(root.row(j))) / (left[i] * left[j]);
    x[k] = std::clamp(std::asin(std::clamp(partial, -1.0, 1.0)), -kBound, kBound);
    root(i, j) = std::sin(x[k]) * left[i];
    left[i] *= std::cos(x[k++]);
  }
  return x;
}

Matrix Correlations::At(ConstVectorRef x) const {
  if (pairs_.empty()) return given_;
  Matrix root = Matrix::Identity(given_.rows(), given_.rows());
  for (Index k = 0; const auto& [j, i] : pairs_) {
    root(i, j) = std::sin(x[k]) * root(i, i);
    root(i, i) *= std::cos(x[k++]);
  }
  return root.lazyProduct(root.transpose());
}

}  // namespace hcov

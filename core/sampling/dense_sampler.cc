#include "core/sampling/dense_sampler.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {
namespace {

// Below this, the columns of a Cholesky factor depend on rounding, and so would the draws.
constexpr double kLeastPivot = 1e-4;
// More than rounding to the digits of a text file explains.
constexpr double kClearlyIndefinite = 1e-3;

class DenseSampler final : public Sampler {
 public:
  // `root` is that of the correlation matrix.
  DenseSampler(Matrix root, Vector standard_deviations, double additive_error)
      : Sampler(std::move(standard_deviations), {.additive = additive_error}),
        root_(std::move(root)) {
    root_.array().colwise() *= deviations().array();
  }

  Index white_size() const override { return root_.cols(); }
  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    if (root_.cols() == 0) return Matrix::Zero(size(), white.cols());
    return MultiplyDense(root_, white, context);
  }
  Method method() const override { return Method::kDense; }
  std::size_t bytes() const override { return BytesOf(root_) + BytesOf(deviations()); }

 private:
  Matrix root_;
};

// Overwrites a matrix with its symmetric square root, which unlike its eigenvectors is unique.
// Returns the largest change to an entry that leaving out negative eigenvalues makes.
double TakeSquareRoot(Matrix& matrix, const Context& context) {
  const Vector values = DecomposeSymmetric(matrix, context);
  const double rounding = 4 * kEpsilon * values.cwiseAbs().maxCoeff();
  Vector dropped = Vector::Zero(values.size());
  Index kept = 0;
  for (Index j = 0; j < values.size(); ++j) {
    if (values[j] > rounding) {
      matrix.col(j) *= std::pow(values[j], 0.25);
      ++kept;
    } else {
      dropped += std::abs(values[j]) * matrix.col(j).cwiseAbs2();
    }
  }
  matrix = MultiplyDense(matrix.rightCols(kept), matrix.rightCols(kept).transpose(), context);
  return dropped.maxCoeff();
}

}  // namespace

std::unique_ptr<Sampler> BuildDenseSampler(std::string_view field, Matrix covariance,
                                           const Context& context) {
  const Index size = covariance.rows();
  if (covariance.isZero(0)) return ZeroSampler(size);
  context.Report("factoring", 0);
  Vector deviations = covariance.diagonal().cwiseAbs().cwiseSqrt();
  const Vector inverses =
      (deviations.array() > 0)
          .select(deviations.cwiseInverse(), 1 / std::sqrt(covariance.cwiseAbs().maxCoeff()));
  covariance.array().colwise() *= inverses.array();
  covariance.array().rowwise() *= inverses.transpose().array();
  // Rows without variance get none in the end, and need not make the matrix singular.
  for (Index i = 0; i < size; ++i) {
    if (covariance.col(i).isZero(0)) covariance(i, i) = 1;
  }

  double error = 8 * kEpsilon * std::sqrt(static_cast<double>(size));
  Matrix root = covariance;
  if (FactorCholesky(root, context) && root.diagonal().minCoeff() > kLeastPivot) {
    root.triangularView<Eigen::StrictlyUpper>().setZero();
  } else {
    root = std::move(covariance);
    error += TakeSquareRoot(root, context);
  }
  RequireIn(field, error <= kClearlyIndefinite,
            "the matrix has negative eigenvalues, worth {:.1e} of a variance; to draw from it, it "
            "must be positive semidefinite",
            error);
  return std::make_unique<DenseSampler>(std::move(root), std::move(deviations), error);
}

double DenseSamplerBytes(Index size) {
  return 8 * static_cast<double>(size) * (3 * static_cast<double>(size) + 16);
}

std::unique_ptr<Sampler> ZeroSampler(Index size) {
  return std::make_unique<DenseSampler>(Matrix(size, 0), Vector::Zero(size), 0);
}

}  // namespace hcov

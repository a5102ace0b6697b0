#include "core/solver/separable.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/solver/system.h"

namespace hcov {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
// One sweep is exact unless gaps are scattered, and then the fit only serves to precondition.
constexpr int kSweeps = 3;
// Logarithms that span no more than this are equal but for rounding.
constexpr double kFlat = 1e-14;
// The ratio of the two noises' standard deviations beyond which a row may be detached.
constexpr double kDetachingRatio = 30;

// The means of the finite entries of logs − time − space, along one of the two axes.
Vector MeanMisfit(const Matrix& logs, const Vector& time, const Vector& space, bool for_times) {
  Vector sums = Vector::Zero(for_times ? time.size() : space.size());
  Vector counts = sums;
  for (Index t = 0; t < time.size(); ++t) {
    for (Index p = 0; p < space.size(); ++p) {
      if (!std::isfinite(logs(p, t))) continue;
      sums[for_times ? t : p] += logs(p, t) - time[t] - space[p];
      counts[for_times ? t : p] += 1;
    }
  }
  return sums.cwiseQuotient(counts.cwiseMax(1));
}

// Turns fitted logarithms into weights of at most 1, and returns the logarithm of their unit.
// `largest` is the largest value that each stands for.
double ToWeights(Vector& logs, const Vector& largest) {
  logs = (largest.array() > 0).select(logs, -kInfinity);
  const double top = logs.maxCoeff();
  if (top - logs.minCoeff() <= kFlat) {
    logs.setOnes();
  } else {
    for (double& value : logs) value = std::exp(value - top);
  }
  return top;
}

}  // namespace

double OuterProduct::Deviation(ConstVectorRef values) const {
  double worst = 0;
  for (Index t = 0; t < time.size(); ++t) {
    for (Index p = 0; p < space.size(); ++p) {
      const double value = values[t * space.size() + p];
      const double fitted = multiplier * time[t] * space[p];
      if (value != fitted) worst = std::max(worst, std::abs(value / fitted - 1));
    }
  }
  return worst;
}

OuterProduct NearestProduct(ConstVectorRef values, Index points) {
  const Eigen::Map<const Matrix> table(values.data(), points, values.size() / points);
  const double unit = values.array().isFinite().select(values, 0).maxCoeff();
  if (unit == 0 || values.minCoeff() == values.maxCoeff()) {
    return {Vector::Ones(table.cols()), Vector::Ones(points),
            values.isZero(0) || unit > 0 ? unit : 1};
  }
  const Matrix logs = table.unaryExpr([unit](double value) { return std::log(value / unit); });
  OuterProduct product = {Vector::Zero(table.cols()), Vector::Zero(points)};
  for (int sweep = 0; sweep < kSweeps; ++sweep) {
    product.time += MeanMisfit(logs, product.time, product.space, true);
    product.space += MeanMisfit(logs, product.time, product.space, false);
  }
  product.multiplier = unit * std::exp(ToWeights(product.time, table.colwise().maxCoeff()) +
                                       ToWeights(product.space, table.rowwise().maxCoeff()));
  return product;
}

SeparableSystem::SeparableSystem(const Vector& scale, const Vector& noise,
                                 const Vector& time_diagonal, const Vector& space_diagonal)
    : noise_(noise.maxCoeff() > 0 ? noise.cwiseAbs().maxCoeff() : noise.minCoeff()),
      outer_inverse_(scale.size()) {
  const Index points = space_diagonal.size();
  if ((scale.array() == 0 && noise.array() == 0).any()) {
    FailAsSingular(scale.cwiseAbs2().maxCoeff() * time_diagonal.cwiseAbs().maxCoeff() *
                   space_diagonal.cwiseAbs().maxCoeff());
  }
  if (noise_ == 0) {
    weights_ = {Vector::Ones(time_diagonal.size()), Vector::Ones(points)};
    outer_inverse_ = scale.cwiseInverse();
    outer_log_determinant_ = 2 * scale.array().log().sum();
    outer_variance_ = scale.cwiseAbs2().mean();
    return;
  }
  // The W that would match the noise. The one that matches Q is taken wherever there is one.
  const Vector for_noise = (noise / noise_).cwiseAbs().cwiseSqrt();
  weights_ = NearestProduct(scale.cwiseQuotient(for_noise), points);
  for (Index i = 0; i < scale.size(); ++i) {
    const Index t = i / points;
    const Index p = i % points;
    const double weight = weights_.multiplier * weights_.time[t] * weights_.space[p];
    const double outer = weight > 0 ? scale[i] / weight : for_noise[i];
    const double signal = scale[i] * scale[i] * time_diagonal[t] * space_diagonal[p];
    if (for_noise[i] > kDetachingRatio * outer && std::abs(noise[i]) > std::abs(signal)) {
      outer_inverse_[i] = 0;
      detached_.push_back(i);
      detached_diagonal_.push_back(std::abs(signal + noise[i]));
      mismatch_ = kInfinity;
      continue;
    }
    outer_inverse_[i] = 1 / outer;
    outer_log_determinant_ += 2 * std::log(outer);
    outer_variance_ += outer * outer;
    mismatch_ += noise[i] / noise_ > 0 ? 2 * std::abs(std::log(for_noise[i] / outer)) : kInfinity;
  }
  mismatch_ /= static_cast<double>(scale.size());
  outer_variance_ /= static_cast<double>(scale.size());
}

class SeparableSystem::Surrounded final : public Preconditioner {
 public:
  Surrounded(const SeparableSystem& system, std::unique_ptr<Preconditioner> inner)
      : system_(system), inner_(std::move(inner)) {}

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    Matrix x = inner_->Solve(system_.outer_inverse_.asDiagonal() * b, context);
    x.array().colwise() *= system_.outer_inverse_.array();
    for (std::size_t k = 0; k < system_.detached_.size(); ++k) {
      x.row(system_.detached_[k]) = b.row(system_.detached_[k]) / system_.detached_diagonal_[k];
    }
    return x;
  }
  bool is_definite() const override { return inner_->is_definite(); }
  std::size_t bytes() const override { return inner_->bytes(); }

 private:
  const SeparableSystem& system_;
  std::unique_ptr<Preconditioner> inner_;
};

std::unique_ptr<Preconditioner> SeparableSystem::Surround(
    std::unique_ptr<Preconditioner> inner) const {
  return std::make_unique<Surrounded>(*this, std::move(inner));
}

}  // namespace hcov

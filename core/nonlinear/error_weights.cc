#include "core/nonlinear/error_weights.h"

#include "core/model/links.h"
#include "core/model/noise.h"
#include "core/model/parts.h"
#include "core/solver/krylov.h"

namespace hcov {
namespace {

constexpr double kTolerance = 1e-11;
constexpr double kWorstResidual = 1e-6;
constexpr Index kLinks = 24;

}  // namespace

ErrorWeights::ErrorWeights(Resources& resources, const NoiseModel& noise, Index rows,
                           const Indices& present)
    : resources_(resources), present_(present), noise_(GetNoise(resources, noise, kTolerance)) {
  const Vector variances = noise_->Variances(rows);
  std::vector<bool> used(rows);
  for (const Index row : present) {
    RequireIn("noise", variances[row] > 0,
              "{} for observation {}; the misfit is weighed by it, so it must be positive",
              variances[row], row + 1);
    used[row] = true;
  }
  if (noise_->is_correlated()) {
    root_ = DecorrelateByLinks([&](const Indices& near) { return noise_->Block(near); },
                               LinksOf(resources, AsPrior(noise, rows), kLinks), used,
                               resources.context());
  } else {
    root_ = ScaleColumns(Selection(AllIndices(rows), rows),
                         Present(Vector(variances.cwiseSqrt().cwiseInverse())));
  }
}

Matrix ErrorWeights::Present(ConstMatrixRef x) const {
  Matrix kept = Matrix::Zero(x.rows(), x.cols());
  kept(present_, Eigen::all) = x(present_, Eigen::all);
  return kept;
}

Matrix ErrorWeights::Multiply(ConstMatrixRef x) const {
  Matrix product = Matrix::Zero(x.rows(), x.cols());
  noise_->AddProduct(x, product);
  return Present(product);
}

Matrix ErrorWeights::Weigh(ConstMatrixRef x) const {
  const Matrix whitened = hcov::Multiply(root_, Present(x));
  if (!noise_->is_correlated()) return MultiplyTransposed(root_, whitened);
  const KrylovResult solved = ConjugateGradients(
      [&](ConstMatrixRef u) {
        return hcov::Multiply(root_, Multiply(MultiplyTransposed(root_, u)));
      },
      [](ConstMatrixRef r) { return Matrix(r); }, whitened, {kTolerance, 5000},
      resources_.context().Quiet());
  if (!(solved.residuals.array() <= kWorstResidual).all()) {
    FailIn("noise", ErrorCode::kNumerical,
           "it is too nearly singular to weigh a misfit by; add some that is independent");
  }
  return MultiplyTransposed(root_, solved.x);
}

NoiseModel Inflated(NoiseModel noise, double factor) {
  if (factor == 1) return noise;
  noise.constant *= factor;
  if (noise.array) noise.array = Array(factor * noise.array->ToMatrix());
  if (noise.covariance) {
    Prior covariance = *noise.covariance;
    covariance.multiple *= factor;
    noise.covariance = Share(std::move(covariance));
  }
  return noise;
}

}  // namespace hcov

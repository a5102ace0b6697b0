#include "core/sampling/conditional.h"

#include <algorithm>

namespace hcov {
namespace {

constexpr double kProbeTolerance = 1e-2;
// Where the posterior has no variance left, this part of the kernel's size stands in.
constexpr double kLeastVarianceLeft = 1e-6;

}  // namespace

double Conditioner::Condition(std::uint64_t seed, Index first, MatrixRef draws, double tolerance,
                              const Context& context) const {
  const Corrections corrections =
      gain(Multiply(measurement, draws) + draw_noise(seed, first, draws.cols(), context), tolerance,
           context);
  draws -= corrections.fields;
  return corrections.error_estimate;
}

// An error like white noise e ends up as e − K H e.
double Conditioner::Amplification(const RandomField& prior, bool generalized,
                                  const Context& context) const {
  const Vector deviations = prior.sampler->deviations().cwiseProduct(prior.factors);
  const double largest = deviations.cwiseAbs2().maxCoeff();
  if (largest == 0) return 1;
  const Matrix errors = prior.factors.asDiagonal() * prior.sampler->DrawErrors(kProbes, context);
  const Matrix carried = gain(Multiply(measurement, errors), kProbeTolerance, context).fields;
  const Vector variances = deviations.cwiseAbs2() + carried.cwiseAbs2().rowwise().mean();
  if (!generalized) {
    const Vector reference = (deviations.array() > 0).select(deviations.cwiseAbs2(), largest);
    return variances.cwiseQuotient(reference).maxCoeff();
  }
  Matrix draw = prior.Draw(0, 0, 1, context);
  Condition(0, 0, draw, kProbeTolerance * kProbeTolerance, context);
  return variances.maxCoeff() / std::max(draw.cwiseAbs2().mean(), kLeastVarianceLeft * largest);
}

}  // namespace hcov

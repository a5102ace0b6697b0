#include "core/posterior/targets/sampled_variance.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/refine.h"
#include "core/base/symmetric.h"
#include "core/operator/footprint.h"
#include "core/sampling/conditional.h"
#include "core/sampling/noise_sampler.h"
#include "core/sampling/sampler_parts.h"
#include "hcov/detail/posterior.h"

namespace hcov {
namespace {

// A prior draw s and its data y leave the error e = s − K y, whose variance is the one wanted. The
// estimate from a few modes of y leaves e + d, where d is independent of e, and its variance is
// known. So the draws give two estimates: the mean of e², and that variance less the mean of d².

constexpr Index kBlock = 32;
constexpr Index kMostModes = 512;
// An unfinished iteration adds to e. It may bias the variances by this share of the sampling error.
constexpr double kBiasShare = 0.1;

struct Squares {
  Eigen::ArrayXd errors;  // Σ e²
  Eigen::ArrayXd gains;   // Σ d²
  double count = 0;
};

// Each estimate counts by the inverse of its variance.
PosteriorVariance Combine(const Squares& squares, const PosteriorVariance& known) {
  const Eigen::ArrayXd coarse = known.variance;
  const Eigen::ArrayXd total = squares.errors + squares.gains;
  const Eigen::ArrayXd left = (total > 0).select(squares.errors / total, 1);
  const Eigen::ArrayXd weight = (1 - left).square() / (left.square() + (1 - left).square());
  const Eigen::ArrayXd variance = weight * squares.errors / squares.count +
                                  (1 - weight) * (coarse - squares.gains / squares.count);
  return {.variance = variance.max(0).min(coarse),
          .error_estimate = known.error_estimate,
          .error_of_prior = known.error_of_prior,
          .sampling_error = std::sqrt(2 * weight.mean() / squares.count)};
}

// The posterior given the combinations Gᵀ y of the data.
std::unique_ptr<Posterior> CoarsePosterior(const std::shared_ptr<const Covariance>& covariance,
                                           const MatrixFreeSystem& system, const Matrix& modes,
                                           const Context& context) {
  const WhitenedSurvey& survey = system.survey();
  const auto h = Share(MeasurementMatrix(
      Share(RowMatrix(MultiplyTransposed(*survey.measurement, modes).transpose()))));
  Matrix noisy = Matrix::Zero(modes.rows(), modes.cols());
  system.noise().AddProduct(modes, noisy);
  Matrix noise = modes.transpose() * noisy;
  Symmetrize(noise);
  return std::make_unique<Posterior>(std::make_shared<const Projection>(covariance, h, context),
                                     Noise::Full(std::move(noise)), survey.drift,
                                     AllIndices(modes.cols()), context);
}

}  // namespace

PosteriorVariance SampleVariance(Resources& resources, const Prior& prior,
                                 const std::shared_ptr<const Covariance>& covariance,
                                 const MatrixFreeSystem& system, const NoiseModel& noise,
                                 double sampling_error) {
  const WhitenedSurvey& survey = system.survey();
  const Context& context = resources.context();
  const Context quiet = context.Quiet();
  const MeasurementMatrix& h = *survey.measurement;
  const SamplerParts samplers(resources, prior);
  const Cached<Sampler> sampler = samplers.GetSampler(prior.tolerance);
  const RandomField field = samplers.Scale(sampler);
  const NoiseSampler noises(resources, noise, h.rows(), prior.tolerance);

  const auto length = static_cast<double>(h.rows() + h.cols());
  const Index count = std::clamp<Index>(
      WorkspaceAllowance(Index{1} << 28, context.memory_limit) / (2 * (h.rows() + h.cols())), 1,
      kMostModes);
  const Lease room =
      resources.Reserve(fmt::format("sampling_error: draws of {} unknowns", h.cols()),
                        8 * length * static_cast<double>(2 * count + 10 * kBlock) +
                            field.BlockBytes(kBlock, context.memory_limit) +
                            BlockwiseBytes(*covariance, count, context.memory_limit));
  const Matrix modes = survey.whitener.LeadingModes(count);
  const auto coarse =
      modes.cols() > 0 ? CoarsePosterior(covariance, system, modes, context) : nullptr;
  const PosteriorVariance known = coarse ? coarse->Variance(context, prior.tolerance)
                                         : PosteriorVariance{covariance->exact().Diagonal(), 0, 0};

  Squares squares = {Eigen::ArrayXd::Zero(h.cols()), Eigen::ArrayXd::Zero(h.cols())};
  PosteriorVariance result = {.variance = {}, .sampling_error = HUGE_VAL};
  double residual = 0.3;
  for (Index first = 0; result.sampling_error > sampling_error; first += kBlock) {
    context.Report("drawing", std::pow(sampling_error / result.sampling_error, 2));
    const Matrix draws = field.Draw(0, first, kBlock, quiet);
    const Matrix data = Multiply(h, draws) + noises.Draw(0, first, kBlock, quiet);
    MatrixFreeSystem::Iterate iterate(system, data, quiet);
    iterate.Improve(residual);
    Matrix estimates = iterate.Field();
    // The first block shows how far the others must iterate.
    const auto tighten = [&](double aim) {
      residual = aim;
      iterate.Improve(0.3);
      const Matrix before = std::exchange(estimates, iterate.Field());
      const Eigen::ArrayXd errors = (draws - estimates).rowwise().squaredNorm();
      const Eigen::ArrayXd changes = (before - estimates).rowwise().squaredNorm();
      return Attempt{std::sqrt((errors > 0).select(changes / errors, 0).square().mean())};
    };
    if (first == 0) {
      const double goal = kBiasShare * sampling_error;
      const double bias = Refine({.goal = goal,
                                  .first = residual,
                                  .most_attempts = 30,
                                  .boldest = 0.3,
                                  .mildest = 0.3,
                                  .stalls_below = 0},
                                 tighten);
      if (bias > goal) iterate.FailToConverge();
    }
    squares.errors += (draws - estimates).rowwise().squaredNorm().array();
    if (coarse) estimates -= coarse->Correct(modes.transpose() * data, 1, quiet).fields;
    squares.gains += estimates.rowwise().squaredNorm().array();
    squares.count += kBlock;
    result = Combine(squares, known);
  }
  return result;
}

}  // namespace hcov

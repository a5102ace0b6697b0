#pragma once

#include <cstdint>
#include <variant>

#include "core/inference/sampling/conditional.h"
#include "server/layers/prior.h"
#include "server/layers/survey.h"

namespace hcov::server {

using PriorMeanInput = std::variant<double, DenseInput>;

struct DrawsInput {
  Index count = 0;
  std::uint64_t seed = 0;
};

/// The cache entries that draws rest on. A sampler is for the model less its variance and scale,
/// and for one decade of tolerance: a tighter one would give other draws.
class SamplerLayers {
 public:
  /// Refuses at once so many `draws` that they cannot fit in memory.
  SamplerLayers(Job& job, const ModelInput& model, const DrawsInput& draws);
  SamplerLayers(const SamplerLayers&) = delete;
  SamplerLayers& operator=(const SamplerLayers&) = delete;

  /// The model without variance and scale.
  const PriorLayers& unscaled() const { return prior_; }

  Cached<Sampler> GetSampler(double tolerance) const;
  /// Puts the variance and the scale back.
  RandomField Scale(const Cached<Sampler>& sampler) const { return {sampler.value, factors_}; }

 private:
  Cached<Sampler> GetProductSampler(double tolerance) const;
  std::shared_ptr<const Sampler> Build(double decade, Cached<Covariance>& covariance) const;

  Job& job_;
  const ModelInput model_;
  const PriorLayers prior_;
  Vector factors_;
};

struct Samples {
  Matrix values = {};        ///< A column per draw.
  double gain_error = 0;     ///< A tighter operator lowers this one.
  double sampler_error = 0;  ///< Of their covariance.
  std::size_t bytes = 0;     ///< Of the cache entries that only the draws need.
};

/// Draws from the prior.
Matrix ComputeSamples(Job& job, const ModelInput& model, const DrawsInput& draws,
                      const PriorMeanInput& prior_mean);

/// Draws from the posterior that has this mean and gain.
Samples ComputeConditionalSamples(Job& job, const ModelInput& model, const SurveyLayers& survey,
                                  const DrawsInput& draws, const Vector& mean,
                                  const Conditioner::Gain& gain);

/// Refuses so many draws that they cannot fit in memory.
void RequireDrawsFit(const Job& job, const ModelInput& model, const DrawsInput& draws);

/// Empty stands for zero. A constant is spread out in `storage`.
Eigen::Map<const Vector> PriorMeanOf(const PriorMeanInput& mean, Index size, Vector& storage);

}  // namespace hcov::server

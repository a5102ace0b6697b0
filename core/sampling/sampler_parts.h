#pragma once

#include "core/model/prior_parts.h"
#include "core/sampling/sampler.h"

namespace hcov {

/// The samplers of a checked prior. A sampler is for the prior less its variance and scale, and for
/// one decade of tolerance: a tighter one would give other draws.
class SamplerParts {
 public:
  SamplerParts(Resources& resources, const Prior& model);

  /// The prior without variance and scale.
  const PriorParts& unscaled() const { return prior_; }

  Cached<Sampler> GetSampler(double tolerance) const;
  /// Puts the variance and the scale back.
  RandomField Scale(const Cached<Sampler>& sampler) const { return {sampler.value, factors_}; }

 private:
  Cached<Sampler> GetProductSampler(double tolerance) const;
  Cached<Sampler> GetJoinedSampler(double tolerance) const;
  Cached<Sampler> BuildFromMatrix(const Reserver& reserve) const;

  Resources& resources_;
  const PriorParts prior_;
  Vector factors_;
};

}  // namespace hcov

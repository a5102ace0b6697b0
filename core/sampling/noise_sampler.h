#pragma once

#include "core/base/resources.h"
#include "core/sampling/sampler.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Draws of measurement noise.
class NoiseSampler {
 public:
  NoiseSampler(Resources& resources, const NoiseModel& noise, Index rows, double tolerance);

  /// Those from number `first` on, a column each.
  Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const;

  double error() const { return full_ ? full_->error().total() : 0; }
  std::size_t bytes() const { return full_.bytes; }

 private:
  Vector deviations_;
  Cached<Sampler> full_;  ///< Only for correlated noise.
  RandomField field_;     ///< Only if that is too large for a dense root.
};

}  // namespace hcov

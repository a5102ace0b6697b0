#pragma once

#include "core/base/resources.h"
#include "core/sampling/sampler.h"
#include "hcov/detail/array.h"

namespace hcov {

/// Draws of measurement noise.
class NoiseSampler {
 public:
  NoiseSampler(Resources& resources, const Values& noise, Index rows);

  /// Those from number `first` on, a column each.
  Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const;

  double error() const { return full_ ? full_->error().total() : 0; }
  std::size_t bytes() const { return full_.bytes; }

 private:
  Vector deviations_;
  Cached<Sampler> full_;  ///< Only for a matrix.
};

}  // namespace hcov

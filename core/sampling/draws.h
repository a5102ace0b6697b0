#pragma once

#include "core/base/resources.h"
#include "core/sampling/conditional.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Refuses a negative count, and so many draws that they cannot fit in memory.
void CheckDraws(const Resources& resources, const Prior& prior, const Draws& draws);

/// Draws from the prior, a column each.
Matrix DrawPrior(Resources& resources, const Prior& prior, const Draws& draws,
                 const Values& prior_mean);

struct Samples {
  Matrix values = {};        ///< A column per draw.
  double gain_error = 0;     ///< A tighter operator lowers this one.
  double sampler_error = 0;  ///< Of their covariance.
  std::size_t bytes = 0;     ///< Of the cache entries that only the draws need.
};

/// Draws from the posterior that has this mean and gain, for a checked prior.
Samples DrawConditionally(Resources& resources, const Prior& model,
                          const MeasurementMatrix& measurement, const NoiseModel& noise,
                          const Draws& draws, const Vector& mean, const Conditioner::Gain& gain);

}  // namespace hcov

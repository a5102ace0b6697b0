#include "core/posterior/targets/unknowns.h"

#include "core/base/error.h"

namespace hcov {

PosteriorMean Unknowns::Mean(const Observations& data, double tolerance) {
  const Lease room = resources_.Reserve(fmt::format("model: {} unknowns", size()),
                                        64 * static_cast<double>(size()));
  PosteriorMean mean = SolveMean(data.values(), data.prior_mean(), tolerance);
  RequireIn("observations", mean.mean.allFinite(),
            "the posterior mean overflows; rescale them or the prior mean");
  return mean;
}

Samples Unknowns::Draw(const Draws& draws, const Vector& mean) {
  return DrawConditionally(resources_, prior_.model(), *survey_.GetMeasurement().value,
                           survey_.noise(), draws, mean, std::bind_front(&Unknowns::Correct, this));
}

}  // namespace hcov

#include "core/posterior/targets/unknowns.h"

#include "core/base/error.h"
#include "core/posterior/mean.h"

namespace hcov {

PosteriorMean Unknowns::Mean(const Observations& data, double tolerance) {
  const Lease room = resources_.Reserve(fmt::format("model: {} unknowns", size()),
                                        64 * static_cast<double>(size()));
  PosteriorMean mean = SolveMean(data.values(), data.prior_mean(), tolerance);
  RequireIn("observations", mean.mean.allFinite(),
            "the posterior mean overflows; rescale them or the prior mean");
  return mean;
}

Diagnostics Unknowns::Diagnose(const Observations& data, const Wanted& wanted) {
  const SolvedSystem system = System(wanted.log_likelihood);
  const Lease room = resources_.Reserve(
      Describe(), 48 * static_cast<double>((size() + survey_.rows()) * (system.drift.terms() + 2)));
  return hcov::Diagnose(system,
                        Innovation(system.measurement, present_, data.values(), data.prior_mean()),
                        wanted, tolerance(), resources_.context());
}

Samples Unknowns::Draw(const Draws& draws, const Vector& mean) {
  return DrawConditionally(resources_, prior_.model(), *survey_.GetMeasurement().value,
                           survey_.noise(), draws, mean, std::bind_front(&Unknowns::Correct, this));
}

}  // namespace hcov

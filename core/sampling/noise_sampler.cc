#include "core/sampling/noise_sampler.h"

#include <fmt/core.h>

#include "core/model/keys.h"
#include "core/model/survey_parts.h"
#include "core/sampling/dense_sampler.h"

namespace hcov {

NoiseSampler::NoiseSampler(Resources& resources, const Values& noise, Index rows) {
  const Cached<Noise> checked = GetNoise(resources, noise);
  deviations_ = checked->Variances(rows).cwiseSqrt();
  if (!checked->is_full()) return;
  full_ = resources.Derive<Sampler>(MakeKey("noise sampler", KeyOf(resources, noise)), [&] {
    resources.NoteBuild();
    const Lease room =
        resources.Reserve(fmt::format("noise: {} rows", rows), DenseSamplerBytes(rows));
    return Hold<Sampler>(BuildDenseSampler("noise", checked->full(), resources.context()));
  });
}

Matrix NoiseSampler::Draw(std::uint64_t seed, Index first, Index count,
                          const Context& context) const {
  const Matrix white = WhiteNoise(seed, Stream::kMeasurement, deviations_.size(), first, count);
  if (full_) return full_->Correlate(white.topRows(full_->white_size()), context);
  return deviations_.asDiagonal() * white;
}

}  // namespace hcov

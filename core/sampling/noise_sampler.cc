#include "core/sampling/noise_sampler.h"

#include <fmt/core.h>

#include "core/model/keys.h"
#include "core/model/survey_parts.h"
#include "core/plan/routes.h"
#include "core/sampling/dense_sampler.h"
#include "core/sampling/joined_sampler.h"
#include "core/sampling/sampler_parts.h"

namespace hcov {

NoiseSampler::NoiseSampler(Resources& resources, const NoiseModel& noise, Index rows,
                           double tolerance) {
  const Cached<Noise> checked = GetNoise(resources, noise);
  deviations_ = checked->Variances(rows).cwiseSqrt();
  if (!checked->is_correlated()) return;
  if (noise.covariance && !SamplesDensely(rows, Method::kDense)) {
    InNoise([&] {
      const SamplerParts parts(resources, Checked(*noise.covariance, tolerance));
      full_ = parts.GetSampler(tolerance / 10);
      field_ = parts.Scale(full_);
    });
    return;
  }
  full_ = resources.Derive<Sampler>(MakeKey("noise sampler", KeyOf(resources, noise)), [&] {
    resources.NoteBuild();
    const Lease room =
        resources.Reserve(fmt::format("noise: {} rows", rows), DenseSamplerBytes(rows));
    return Hold<Sampler>(
        BuildDenseSampler("noise", checked->Block(AllIndices(rows)), resources.context()));
  });
}

Matrix NoiseSampler::Draw(std::uint64_t seed, Index first, Index count,
                          const Context& context) const {
  if (field_.sampler) return field_.Draw(SeedOfPart(seed, -1), first, count, context);
  const Matrix white = WhiteNoise(seed, Stream::kMeasurement, deviations_.size(), first, count);
  if (full_) return full_->Correlate(white.topRows(full_->white_size()), context);
  return deviations_.asDiagonal() * white;
}

}  // namespace hcov

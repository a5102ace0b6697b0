#include "core/sampling/sampler_parts.h"

#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/model/checks.h"
#include "core/model/weighted_factor.h"
#include "core/operator/build.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/sampling/build.h"
#include "core/sampling/dense_sampler.h"
#include "core/sampling/product_sampler.h"

namespace hcov {
namespace {

Prior WithoutScale(Prior model) {
  model.scale.reset();
  if (auto* field = std::get_if<Field>(&model.source)) {
    field->kernel = field->kernel.Normalized();
  }
  return model;
}

// A draw of a product takes `repeats` draws of this factor, which soon repay a dense root.
Prior AsFactor(Prior factor, Index repeats) {
  if (factor.method == Method::kAuto && repeats >= kRepeatsForDenseSampler &&
      SamplesDensely(factor.size(), Method::kDense)) {
    factor.method = Method::kDense;
  }
  return factor;
}

}  // namespace

SamplerParts::SamplerParts(Resources& resources, const Prior& model)
    : resources_(resources),
      prior_(resources, WithoutScale(model), 0),
      factors_(Vector::Constant(model.size(), std::sqrt(OverallVariance(model)))) {
  if (!model.scale) return;
  const Vector scale = model.scale->AsVector();
  CheckScale(scale, model.size());
  factors_.array() *= scale.array();
}

// Only the factors' samplers are cache entries.
Cached<Sampler> SamplerParts::GetProductSampler(double tolerance) const {
  RequireOrdinary(prior_.model(), "space-time draws need");
  const SpaceTime& factors = *prior_.model().factors();
  const SamplerParts time(resources_, AsFactor(*factors.time, factors.space->size()));
  const SamplerParts space(resources_, AsFactor(*factors.space, factors.time->size()));
  const auto multiply = [&](double factor_tolerance) {
    const Cached<Sampler> of_time = InTime([&] { return time.GetSampler(factor_tolerance); });
    const Cached<Sampler> of_space = space.GetSampler(factor_tolerance);
    return Hold<Sampler>(ProductSampler(of_time.value, of_space.value),
                         of_time.total_bytes() + of_space.total_bytes());
  };
  // Samplers mostly stay within half of their tolerance.
  if (Cached<Sampler> sampler = multiply(tolerance); sampler->error().total() <= tolerance) {
    return sampler;
  }
  return multiply(tolerance / 10);
}

// Samplers stay out of the store.
Cached<Sampler> SamplerParts::GetSampler(double tolerance) const {
  const Prior& model = prior_.model();
  if (model.factors()) return GetProductSampler(tolerance);
  const bool dense = model.field() == nullptr || SamplesDensely(model.size(), model.method);
  const double decade = dense ? 0 : RoundToDecade(std::max(tolerance, kTightestSamplerTolerance));
  const Key key =
      MakeKey("sampler", prior_.matrix_key(), MethodName(model.method), model.leaf_size, decade);
  return resources_.Get<Sampler>(key, prior_.Describe("sampler", "", decade), [&] {
    resources_.NoteBuild();
    const Reserver reserve = {resources_, fmt::format("model: draws of {} unknowns", model.size())};
    if (model.field()) return BuildSampler(prior_, decade, reserve);
    const Lease room = reserve(DenseSamplerBytes(model.size()));
    return Hold<Sampler>(BuildDenseSampler(
        "covariance", RequireSymmetric("covariance", std::get<Array>(model.source).ToMatrix()),
        resources_.context()));
  });
}

}  // namespace hcov

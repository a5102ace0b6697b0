#include "core/sampling/draws.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/prior_costs.h"
#include "core/model/survey_parts.h"
#include "core/plan/routes.h"
#include "core/sampling/build.h"
#include "core/sampling/noise_sampler.h"
#include "core/sampling/sampler_parts.h"

namespace hcov {
namespace {

std::string DescribeDraws(const Prior& model, const Draws& draws) {
  return fmt::format("draws: {} of {} unknowns", draws.count, model.size());
}

double ResultBytes(const Prior& model, const Draws& draws) {
  return 8 * static_cast<double>(model.size()) * static_cast<double>(draws.count);
}

// Which sampler comes within the tolerance shows only as it is built, so this is the likeliest.
Route DescribeSampler(const PriorParts& prior, const Draws& draws) {
  const Prior& model = prior.model();
  const auto size = static_cast<double>(model.size());
  const auto count = static_cast<double>(draws.count);
  const Cost result = {0, ResultBytes(model, draws)};
  if (!model.factors() && !model.parts() &&
      (!model.field() || SamplesDensely(model.size(), model.method))) {
    return {"a dense factorization",
            CostOfDenseFactor(size) + result + Cost{2 * size * size * count, 0}};
  }
  const OperatorCost cost = CostOfPrior(prior, model.tolerance / 1000);
  if (prior.method() == Method::kFft) {
    return {"fft on a padded lattice",
            cost.build + result + Cost{cost.Products(8, count + 4), 8 * cost.build.bytes}};
  }
  return {fmt::format("a polynomial in {} products", MethodName(prior.method())),
          cost.build + result + Cost{cost.Products(20, count + 4), 1000 * size}};
}

}  // namespace

void CheckDraws(const Resources& resources, const Prior& prior, const Draws& draws) {
  RequireIn("draws", draws.count >= 0, "a count of {}; it must not be negative", draws.count);
  resources.RequireFits(DescribeDraws(prior, draws), ResultBytes(prior, draws));
}

Matrix DrawPrior(Resources& resources, const Prior& prior, const Draws& draws,
                 const Values& prior_mean) {
  const Prior model = Checked(prior, kInferenceTolerance);
  CheckDraws(resources, model, draws);
  CheckPriorMean(prior_mean, model);
  RequireIn("draws", draws.count > 0, "a count of {}; it must be at least 1", draws.count);
  const SamplerParts parts(resources, model);
  Vector storage;
  const auto mean = SpreadOut(prior_mean, model.size(), storage);
  RequireFinite("prior_mean", mean);
  for (const Member& leaf : LeavesOf(model)) {
    const Field* field = leaf.prior.field();
    if (field == nullptr) continue;
    leaf.Blamed([&] {
      CheckPriorCanBeDrawn(field->kernel, *PriorSource(resources, leaf.prior).GetPoints().value);
    });
  }
  if (resources.explains()) throw Explained(DescribeSampler(parts.unscaled(), draws));
  const Cached<Sampler> sampler = parts.GetSampler(model.tolerance);
  const RandomField field = parts.Scale(sampler);
  const auto room = resources.Reserve(
      DescribeDraws(model, draws),
      ResultBytes(model, draws) + field.BlockBytes(draws.count, resources.context().memory_limit));
  const auto add_mean = [&](Index /*first*/, MatrixRef block, const Context& /*quiet*/) {
    if (mean.size() > 0) block.colwise() += mean;
  };
  Matrix samples = field.DrawAll(draws.seed, draws.count, add_mean, resources.context());
  RequireFiniteResult(samples);
  resources.Conclude(sampler->method(), sampler.total_bytes(), sampler->error().total(),
                     model.tolerance);
  return samples;
}

Samples DrawConditionally(Resources& resources, const Prior& model,
                          const MeasurementMatrix& measurement, const NoiseModel& noise,
                          const Draws& draws, const Vector& mean, const Conditioner::Gain& gain) {
  CheckDraws(resources, model, draws);
  const SamplerParts parts(resources, model);
  const Index rows = measurement.rows();
  const NoiseSampler noises(resources, noise, rows, model.tolerance);
  const Conditioner conditioner = {measurement, gain,
                                   std::bind_front(&NoiseSampler::Draw, &noises)};
  const bool generalized = !HasPriorVariance(model);

  Cached<Sampler> sampler = parts.GetSampler(model.tolerance);
  const std::size_t limit = resources.context().memory_limit;
  // The gain's products take as much again as the prior's draws, and some arrays of observations.
  const auto reserve = [&](Index count, double result_bytes) {
    const RandomField prior = parts.Scale(sampler);
    return resources.Reserve(DescribeDraws(model, draws),
                             result_bytes + 2 * prior.BlockBytes(count, limit) +
                                 64 * static_cast<double>(rows * prior.BlockWidth(count, limit)));
  };
  double amplification = 1;
  {
    const auto room = reserve(Conditioner::kProbes, 0);
    amplification =
        conditioner.Amplification(parts.Scale(sampler), generalized, resources.context());
  }
  const auto error = [&] {
    return sampler->error().relative + amplification * sampler->error().additive;
  };
  // A sampler's additive error is at most a fifth of its tolerance.
  if (error() > model.tolerance) {
    sampler = {};
    sampler = parts.GetSampler(model.tolerance * std::min(0.1, 4 / amplification));
  }

  const auto room = reserve(draws.count, ResultBytes(model, draws));
  double gain_error = 0;
  const auto condition = [&](Index first, MatrixRef block, const Context& quiet) {
    gain_error = std::max(gain_error,
                          conditioner.Condition(draws.seed, first, block, model.tolerance, quiet));
    block.colwise() += mean;
  };
  Matrix values =
      parts.Scale(sampler).DrawAll(draws.seed, draws.count, condition, resources.context());
  return {.values = std::move(values),
          .gain_error = gain_error,
          .sampler_error = error() + noises.error(),
          .bytes = sampler.total_bytes() + noises.bytes()};
}

}  // namespace hcov

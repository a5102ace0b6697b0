#include "server/layers/sampling.h"

#include <algorithm>
#include <cmath>

#include "core/base/validate.h"
#include "core/inference/sampling/build.h"
#include "core/inference/sampling/dense_sampler.h"
#include "core/inference/sampling/product_sampler.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "server/layers/factor.h"
#include "server/layers/ordinary.h"

namespace hcov::server {
namespace {

using Built = std::shared_ptr<const Sampler>;

std::string DescribeDraws(const ModelInput& model, const DrawsInput& draws) {
  return fmt::format("draws: {} of {} unknowns", draws.count, model.size());
}

double ResultBytes(const ModelInput& model, const DrawsInput& draws) {
  return 8 * static_cast<double>(model.size()) * static_cast<double>(draws.count);
}

ModelInput WithoutScale(const Job& job, ModelInput model, const DrawsInput& draws) {
  RequireDrawsFit(job, model, draws);
  model.scale.reset();
  if (auto* field = std::get_if<KernelInput>(&model.source)) {
    field->kernel = field->kernel.Normalized();
  }
  return model;
}

// A draw of a product takes `repeats` draws of this factor, which soon repay a dense root.
ModelInput AsFactor(ModelInput factor, Index repeats) {
  constexpr Index kRepeatsForDense = 64;
  if (factor.method == Method::kAuto && repeats >= kRepeatsForDense &&
      SamplesDensely(factor.size(), Method::kDense)) {
    factor.method = Method::kDense;
  }
  return factor;
}

// Samplers stay out of the store. `bytes` is 0 for a build that sets its own memory aside.
Built BuildInMemory(Job& job, const Key& key, std::string what, double bytes,
                    std::function<Built()> build) {
  return job.LoadOrBuild<Sampler>(key, {.what = std::move(what),
                                        .build_bytes = bytes,
                                        .build = std::move(build),
                                        .is_worth_saving = [](const Sampler&) { return false; }});
}

Cached<Sampler> GetNoiseSampler(Job& job, const SurveyLayers& survey, const Noise& noise) {
  const Key key = MakeKey("noise sampler", survey.KeyWith({}));
  return job.Derive<Sampler>(key, [&] {
    const Built sampler = BuildInMemory(
        job, key, fmt::format("noise: {} rows", survey.rows()), DenseSamplerBytes(survey.rows()),
        [&] { return BuildDenseSampler("noise", noise.full(), job.context()); });
    return Cached<Sampler>{sampler, sampler->bytes()};
  });
}

bool IsGeneralized(const PriorLayers& prior) {
  const KernelInput* field = prior.model().field();
  if (field == nullptr) return false;
  const auto dimension = static_cast<int>(prior.GetPoints()->positions().cols());
  return field->kernel.RequiredDriftDegree(dimension) != -1;
}

}  // namespace

SamplerLayers::SamplerLayers(Job& job, const ModelInput& model, const DrawsInput& draws)
    : job_(job),
      model_(WithoutScale(job, model, draws)),
      prior_(job, model_, 0),
      factors_(Vector::Constant(model.size(), std::sqrt(OverallVariance(model)))) {
  if (!model.scale) return;
  const Vector scale = model.scale->AsVector();
  CheckScale(scale, model.size());
  factors_.array() *= scale.array();
}

Built SamplerLayers::Build(double decade, Cached<Covariance>& covariance) const {
  const std::string what = fmt::format("model: draws of {} unknowns", model_.size());
  if (model_.field() == nullptr) {
    const auto& matrix = std::get<DenseInput>(model_.source);
    const auto room = job_.Reserve(what, DenseSamplerBytes(model_.size()));
    return BuildDenseSampler(matrix.field, RequireSymmetric(matrix.field, matrix.ToMatrix()),
                             job_.context());
  }
  const Cached<Points> points = prior_.GetPoints();
  SamplerOptions options = {.method = model_.method};
  if (decade > 0) options.tolerance = decade;
  options.get_operator = [&](double tolerance) {
    covariance = {};
    covariance = prior_.GetCovariance(prior_.Decades(tolerance).front());
    return covariance.value;
  };
  options.reserve = [&](double bytes) {
    // A reservation cannot move, as make_shared would need.
    return std::shared_ptr<void>(new Cache::Reservation(job_.Reserve(what, bytes)));
  };
  return BuildSampler(*points.value, model_.field()->kernel, options, job_.context());
}

// Only the factors' samplers are cache entries.
Cached<Sampler> SamplerLayers::GetProductSampler(double tolerance) const {
  RequireOrdinary(model_, "space-time draws need");
  const SpaceTimeInput& factors = *model_.factors();
  const SamplerLayers time(job_, AsFactor(*factors.time, factors.space->size()), {});
  const SamplerLayers space(job_, AsFactor(*factors.space, factors.time->size()), {});
  const auto multiply = [&](double factor_tolerance) {
    const Cached<Sampler> of_time = time.GetSampler(factor_tolerance);
    const Cached<Sampler> of_space = space.GetSampler(factor_tolerance);
    const Built product = ProductSampler(of_time.value, of_space.value);
    return Cached<Sampler>{product, product->bytes(),
                           of_time.total_bytes() + of_space.total_bytes()};
  };
  // Samplers mostly stay within half of their tolerance.
  if (Cached<Sampler> sampler = multiply(tolerance); sampler->error().total() <= tolerance) {
    return sampler;
  }
  return multiply(tolerance / 10);
}

Cached<Sampler> SamplerLayers::GetSampler(double tolerance) const {
  if (model_.factors()) return GetProductSampler(tolerance);
  const bool dense = model_.field() == nullptr || SamplesDensely(model_.size(), model_.method);
  const double decade = dense ? 0 : RoundToDecade(std::max(tolerance, kTightestSamplerTolerance));
  const Key key = MakeKey("sampler", prior_.matrix_key(), MethodName(model_.method), decade);
  return job_.Get<Sampler>(key, prior_.Describe("sampler", "", decade), [&] {
    Cached<Covariance> covariance;
    Built sampler = Build(decade, covariance);
    // The build has set its own memory aside; this only puts it in the report.
    BuildInMemory(job_, key, "", 0, [&] { return sampler; });
    return Cached<Sampler>{sampler, sampler->bytes(), covariance.total_bytes()};
  });
}

Matrix ComputeSamples(Job& job, const ModelInput& model, const DrawsInput& draws,
                      const PriorMeanInput& prior_mean) {
  Require(draws.count > 0, "draws: a count of {}; it must be at least 1", draws.count);
  const SamplerLayers layers(job, model, draws);
  Vector storage;
  const auto mean = PriorMeanOf(prior_mean, model.size(), storage);
  RequireFinite("prior_mean", mean);
  if (const KernelInput* field = model.field()) {
    CheckPriorCanBeDrawn(field->kernel, *layers.unscaled().GetPoints().value);
  }
  const Cached<Sampler> sampler = layers.GetSampler(model.tolerance);
  const RandomField prior = layers.Scale(sampler);
  const auto room = job.Reserve(
      DescribeDraws(model, draws),
      ResultBytes(model, draws) + prior.BlockBytes(draws.count, job.context().memory_limit));
  const auto add_mean = [&](Index /*first*/, MatrixRef block, const Context& /*quiet*/) {
    if (mean.size() > 0) block.colwise() += mean;
  };
  Matrix samples = prior.DrawAll(draws.seed, draws.count, add_mean, job.context());
  job.Conclude(sampler->method(), sampler.total_bytes(), sampler->error().total(), model.tolerance);
  return samples;
}

Samples ComputeConditionalSamples(Job& job, const ModelInput& model, const SurveyLayers& survey,
                                  const DrawsInput& draws, const Vector& mean,
                                  const Conditioner::Gain& gain) {
  const SamplerLayers layers(job, model, draws);
  const Cached<SparseMatrix> measurement = survey.GetMeasurement();
  const Cached<Noise> noise = survey.GetNoise();
  const Cached<Sampler> full_noise =
      noise->is_full() ? GetNoiseSampler(job, survey, *noise.value) : Cached<Sampler>{};
  const auto correlate_noise = [&](ConstMatrixRef white, const Context& context) -> Matrix {
    if (full_noise) return full_noise->Correlate(white.topRows(full_noise->white_size()), context);
    return noise->Variances(survey.rows()).cwiseSqrt().asDiagonal() * white;
  };
  const Conditioner conditioner = {*measurement.value, gain, correlate_noise};
  const bool generalized = IsGeneralized(layers.unscaled());

  Cached<Sampler> sampler = layers.GetSampler(model.tolerance);
  const std::size_t limit = job.context().memory_limit;
  // The gain's products take as much again as the prior's draws, and some arrays of observations.
  const auto reserve = [&](Index count, double result_bytes) {
    const RandomField prior = layers.Scale(sampler);
    return job.Reserve(
        DescribeDraws(model, draws),
        result_bytes + 2 * prior.BlockBytes(count, limit) +
            64 * static_cast<double>(survey.rows() * prior.BlockWidth(count, limit)));
  };
  double amplification = 1;
  {
    const auto room = reserve(Conditioner::kProbes, 0);
    amplification = conditioner.Amplification(layers.Scale(sampler), generalized, job.context());
  }
  const auto error = [&] {
    return sampler->error().relative + amplification * sampler->error().additive;
  };
  // A sampler's additive error is at most a fifth of its tolerance.
  if (error() > model.tolerance) {
    sampler = {};
    sampler = layers.GetSampler(model.tolerance * std::min(0.1, 4 / amplification));
  }

  const auto room = reserve(draws.count, ResultBytes(model, draws));
  double gain_error = 0;
  const auto condition = [&](Index first, MatrixRef block, const Context& quiet) {
    gain_error = std::max(gain_error,
                          conditioner.Condition(draws.seed, first, block, model.tolerance, quiet));
    block.colwise() += mean;
  };
  Matrix values = layers.Scale(sampler).DrawAll(draws.seed, draws.count, condition, job.context());
  return {.values = std::move(values),
          .gain_error = gain_error,
          .sampler_error = error() + (full_noise ? full_noise->error().total() : 0),
          .bytes = sampler.total_bytes() + full_noise.bytes};
}

void RequireDrawsFit(const Job& job, const ModelInput& model, const DrawsInput& draws) {
  job.cache().RequireFits(DescribeDraws(model, draws), ResultBytes(model, draws));
}

Eigen::Map<const Vector> PriorMeanOf(const PriorMeanInput& mean, Index size, Vector& storage) {
  if (const auto* values = std::get_if<DenseInput>(&mean)) return values->AsVector();
  if (const double constant = std::get<double>(mean); constant != 0) {
    storage.setConstant(size, constant);
  }
  return {storage.data(), storage.size()};
}

}  // namespace hcov::server

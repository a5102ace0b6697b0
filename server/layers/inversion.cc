#include "server/layers/inversion.h"

#include <algorithm>
#include <cmath>
#include <functional>

#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "server/layers/iterative.h"
#include "server/layers/posterior.h"

namespace hcov::server {
namespace {

// Up to here the direct solver takes seconds, and then answers new data at once.
constexpr Index kMostDirectRows = 6000;

using MeanSolver = std::function<PosteriorMean(const Posterior&)>;

// An answer from one posterior, as far as it has been computed.
struct Trial {
  Cached<Posterior> posterior;
  double decade = 0;
  Inversion answer = {};

  double error() const {
    const double of_mean = answer.mean.mean.size() > 0 ? answer.mean.error_estimate : 0;
    const double of_variance = answer.variance ? answer.variance->error_estimate : 0;
    if (std::isnan(of_variance)) return of_variance;
    return std::max({of_mean, of_variance, answer.samples.gain_error});
  }
};

// `solve_mean` may be null, for the variance alone.
Inversion Tighten(Job& job, const PosteriorLayers& layers, const MeanSolver& solve_mean,
                  bool with_variance, const DrawsInput& draws) {
  const double tolerance = layers.prior().model().tolerance;
  Trial last;
  const auto complete = [&](Trial& trial) {
    Inversion& answer = trial.answer;
    if (with_variance && !answer.variance) {
      answer.variance = layers.GetVariance(*trial.posterior.value, trial.decade);
    }
    if (answer.samples.values.cols() == draws.count) return;
    const auto gain = [&](ConstMatrixRef innovations, double /*tolerance*/,
                          const Context& context) {
      return trial.posterior->Correct(innovations, context);
    };
    answer.samples = ComputeConditionalSamples(job, layers.prior().model(), layers.survey(), draws,
                                               answer.mean.mean, gain);
  };
  const auto attempt = [&](double operator_tolerance) {
    last.answer.samples = {};
    const double decade = layers.ChooseDecade(operator_tolerance);
    Trial trial = {layers.GetPosterior(decade), decade};
    if (solve_mean) trial.answer.mean = solve_mean(*trial.posterior.value);
    // The rest costs far more than the mean, so it waits for a mean that passes.
    if (trial.error() <= tolerance) complete(trial);
    last = std::move(trial);
    return Attempt{last.error(), decade};
  };
  job.RunInTurn(MakeKey("answer", layers.key(), tolerance, with_variance, draws.count > 0), [&] {
    if (with_variance || draws.count > 0) layers.survey().RequireVarianceIsDefined();
    TightenUntil(tolerance, layers.FirstTolerance(), layers.prior().is_exact(), attempt);
    complete(last);
  });
  job.Conclude(
      layers.prior().method(),
      last.posterior.total_bytes() + last.answer.variance.bytes + last.answer.samples.bytes,
      std::max(last.error(), last.answer.samples.sampler_error), tolerance);
  last.answer.drift_names = last.posterior->drift().names();
  return std::move(last.answer);
}

// Without noise the iteration is slow, and full noise costs as much as the direct solver does.
bool PrefersIteration(const Job& job, const ModelInput& model, const SurveyInput& survey) {
  if (!PosteriorLayers::FitInMemory(job, model, survey)) return true;
  const bool has_noise = survey.noise.array || survey.noise.variance > 0;
  return survey.rows > kMostDirectRows && has_noise && !survey.noise.is_full;
}

PosteriorMean CheckedMean(const Job& job, Index unknowns,
                          const std::function<PosteriorMean()>& solve) {
  const auto room =
      job.Reserve(fmt::format("model: {} unknowns", unknowns), 64 * static_cast<double>(unknowns));
  PosteriorMean mean = solve();
  Require(mean.mean.allFinite(),
          "observations: the posterior mean overflows; rescale them or the prior mean");
  return mean;
}

Inversion Iterate(Job& job, const IterativeLayers& layers, ConstVectorRef observations,
                  ConstVectorRef prior_mean, const DrawsInput& draws) {
  if (draws.count > 0) layers.survey().RequireVarianceIsDefined();
  const PriorLayers& prior = layers.prior();
  const double tolerance = prior.model().tolerance;
  Inversion answer;
  answer.direct = false;
  std::size_t bytes = 0;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<IterativePosterior> posterior = layers.GetPosterior(decade);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    answer.mean = CheckedMean(job, covariance->size(), [&] {
      return posterior->Mean(*covariance.value, observations, prior_mean, tolerance, job.context());
    });
    answer.drift_names = posterior->drift().names();
    bytes = posterior.total_bytes() + covariance.total_bytes();
    answer.samples = {};
    if (draws.count > 0 &&
        (answer.mean.error_estimate <= tolerance || decade < 2 * kTightestTolerance)) {
      const auto gain = std::bind_front(&IterativePosterior::Correct, posterior.value,
                                        std::cref(*covariance.value));
      answer.samples = ComputeConditionalSamples(job, prior.model(), layers.survey(), draws,
                                                 answer.mean.mean, gain);
    }
    return Attempt{std::max(answer.mean.error_estimate, answer.samples.gain_error), decade};
  };
  const double error = TightenUntil(tolerance, layers.FirstTolerance(), prior.is_exact(), attempt);
  job.Conclude(prior.method(), bytes + answer.samples.bytes,
               std::max(error, answer.samples.sampler_error), tolerance);
  return answer;
}

void PrepareIteration(Job& job, const IterativeLayers& layers) {
  const double decade = layers.prior().ChooseDecade(layers.FirstTolerance());
  const Cached<IterativePosterior> posterior = layers.GetPosterior(decade);
  const Cached<Covariance> covariance = layers.prior().GetCovariance(decade);
  job.Conclude(layers.prior().method(), posterior.total_bytes() + covariance.total_bytes(),
               covariance->accuracy().relative, layers.prior().model().tolerance);
}

}  // namespace

void RequireSolverGivesVariance(Solver solver, bool with_variance) {
  Require(solver != Solver::kIterative || !with_variance,
          "solver: iterative; it gives no variance, so ask for the mean alone or use the direct "
          "solver");
}

void PrepareInversion(Job& job, const ModelInput& model, const SurveyInput& survey) {
  if (PrefersIteration(job, model, survey)) {
    PrepareIteration(job, IterativeLayers(job, model, survey, AllIndices(survey.rows)));
    return;
  }
  const PosteriorLayers layers(job, model, survey, AllIndices(survey.rows));
  Cached<Posterior> posterior;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = layers.ChooseDecade(operator_tolerance);
    posterior = layers.GetPosterior(decade);
    return Attempt{posterior->projection().prior().accuracy().relative, decade};
  };
  const double error =
      TightenUntil(model.tolerance, layers.FirstTolerance(), layers.prior().is_exact(), attempt);
  job.Conclude(layers.prior().method(), posterior.total_bytes(), error, model.tolerance);
}

Inversion ComputeInversion(Job& job, const ModelInput& model, const SurveyInput& survey,
                           const DataInput& data, bool with_variance, const DrawsInput& draws) {
  RequireDrawsFit(job, model, draws);
  RequireSolverGivesVariance(data.solver, with_variance);
  const auto observations = data.observations.AsVector();
  Indices present = PresentObservations(observations);
  if (const Index missing = survey.rows - std::ssize(present); missing > 0) {
    job.Warn(fmt::format("observations: dropped {} of {} as missing", missing, survey.rows));
  }
  Vector storage;
  const auto prior_mean = PriorMeanOf(data.prior_mean, model.size(), storage);
  const bool chooses = data.solver == Solver::kAuto && !with_variance;
  if (data.solver == Solver::kIterative || (chooses && PrefersIteration(job, model, survey))) {
    try {
      return Iterate(job, IterativeLayers(job, model, survey, present), observations, prior_mean,
                     draws);
    } catch (const Error& error) {
      // What defeats the iteration may still factor.
      if (!chooses || error.code() != ErrorCode::kNumerical ||
          !PosteriorLayers::FitInMemory(job, model, survey)) {
        throw;
      }
    }
  }
  const PosteriorLayers layers(job, model, survey, std::move(present));
  const auto solve_mean = [&](const Posterior& posterior) {
    return CheckedMean(job, model.size(),
                       [&] { return posterior.Mean(observations, prior_mean, job.context()); });
  };
  return Tighten(job, layers, solve_mean, with_variance, draws);
}

Cached<PosteriorVariance> ComputeVariance(Job& job, const ModelInput& model,
                                          const SurveyInput& survey, Indices present) {
  const PosteriorLayers layers(job, model, survey, std::move(present));
  return Tighten(job, layers, nullptr, true, {}).variance;
}

}  // namespace hcov::server

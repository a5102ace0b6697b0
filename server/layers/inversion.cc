#include "server/layers/inversion.h"

#include <algorithm>
#include <functional>

#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "server/layers/iterative.h"
#include "server/layers/posterior.h"

namespace hcov::server {
namespace {

// Up to here the direct solver takes seconds, and then answers new data at once.
constexpr Index kMostDirectRows = 6000;
// A space-time prior projects on thousands of rows for the price of a few products.
constexpr Index kMostDirectSpaceTimeRows = 20'000;
// About what the iteration for one aggregate takes; the direct solver takes a product per row.
constexpr Index kProductsPerAggregate = 200;

using MeanSolver = std::function<PosteriorMean(const Posterior&, double tolerance)>;

// Of the mean, and of the aggregates and draws as far as they have been computed.
double ErrorWithoutVariance(const Inversion& answer) {
  const double of_mean = answer.mean.mean.size() > 0 ? answer.mean.error_estimate : 0;
  return std::max({of_mean, answer.aggregates.Error(of_mean), answer.samples.gain_error});
}

// An answer from one posterior, as far as it has been computed.
struct Trial {
  Cached<Posterior> posterior;
  double decade = 0;
  Inversion answer = {};

  double error(double tolerance) const {
    return std::max(ErrorWithoutVariance(answer),
                    answer.variance ? answer.variance->ErrorAt(tolerance) : 0);
  }
};

Cached<AggregateUncertainty> GetUncertainty(Job& job, const PosteriorLayers& layers,
                                            const AggregateLayers& aggregates, const Trial& trial) {
  const Posterior& posterior = *trial.posterior.value;
  const auto compute = [&] {
    const Projection& projection = posterior.projection();
    const SparseMatrix& a = aggregates.matrix();
    const AggregateProblem problem =
        aggregates.ProblemFor(layers.prior(), projection.prior(), projection.measurement(), a,
                              Multiply(a, posterior.drift().basis()).transpose());
    const auto room = aggregates.ReserveProducts(problem, /*iterates=*/false);
    const auto solve = [&](ConstMatrixRef cross, ConstMatrixRef drift, ConstVectorRef /*prior*/) {
      return posterior.GainsOfAggregates(cross, drift, job.context());
    };
    return ComputeAggregateUncertainty(problem, solve, job.context());
  };
  return aggregates.GetUncertainty(MakeKey("direct", layers.key(), trial.decade),
                                   layers.Describe("", trial.decade), compute);
}

Cached<AggregateUncertainty> GetUncertainty(Job& job, const IterativeLayers& layers,
                                            const AggregateLayers& aggregates,
                                            const IterativePosterior& posterior,
                                            const Covariance& prior, double decade) {
  const double tolerance = layers.prior().model().tolerance;
  const auto compute = [&] {
    const SparseMatrix& a = aggregates.matrix();
    const AggregateProblem problem =
        aggregates.ProblemFor(layers.prior(), prior, posterior.measurement(), a,
                              Multiply(a, posterior.drift().basis()).transpose());
    const auto room = aggregates.ReserveProducts(problem, /*iterates=*/true);
    return posterior.OfAggregates(problem, tolerance, job.context());
  };
  const std::string detail = fmt::format("{} observations", layers.survey().rows());
  return aggregates.GetUncertainty(MakeKey("iterative", layers.key(), decade, tolerance),
                                   layers.prior().Describe("", detail, decade), compute);
}

// `solve_mean` may be null, for the variance alone. `aggregates` is null unless asked for.
Inversion Tighten(Job& job, const PosteriorLayers& layers, const MeanSolver& solve_mean,
                  const Extras& extras, const AggregateLayers* aggregates) {
  const double tolerance = layers.prior().model().tolerance;
  const DrawsInput& draws = extras.draws;
  Trial last;
  const auto complete = [&](Trial& trial) {
    Inversion& answer = trial.answer;
    if (aggregates != nullptr && !answer.aggregates.uncertainty) {
      answer.aggregates =
          aggregates->Estimate(answer.mean.mean, GetUncertainty(job, layers, *aggregates, trial));
      const double within = answer.aggregates.FieldTolerance(tolerance);
      if (within < answer.mean.error_estimate)
        answer.mean = solve_mean(*trial.posterior.value, within);
    }
    if (extras.variance && !answer.variance) {
      answer.variance = layers.GetVariance(*trial.posterior.value, trial.decade);
    }
    if (answer.samples.values.cols() == draws.count) return;
    const auto gain = std::bind_front(&Posterior::Correct, trial.posterior.value);
    answer.samples = ComputeConditionalSamples(job, layers.prior().model(), layers.survey(), draws,
                                               answer.mean.mean, gain);
  };
  const auto attempt = [&](double operator_tolerance) {
    last.answer.samples = {};
    const double decade = layers.ChooseDecade(operator_tolerance);
    Trial trial = {layers.GetPosterior(decade), decade};
    if (solve_mean) trial.answer.mean = solve_mean(*trial.posterior.value, tolerance);
    // The rest costs far more than the mean, so it waits for a mean that passes.
    if (trial.error(tolerance) <= tolerance) complete(trial);
    last = std::move(trial);
    return Attempt{last.error(tolerance), decade};
  };
  const Key turn = MakeKey("answer", layers.key(), tolerance, extras.variance, draws.count > 0,
                           aggregates != nullptr);
  job.RunInTurn(turn, [&] {
    if (extras.any()) layers.survey().RequireVarianceIsDefined();
    TightenUntil(tolerance, layers.FirstTolerance(), layers.prior().is_exact(), attempt);
    complete(last);
  });
  if (solve_mean && (extras.variance || aggregates != nullptr)) {
    last.answer.signal_degrees_of_freedom =
        layers.GetSignalDegreesOfFreedom(*last.posterior.value, last.decade);
  }
  job.Conclude(layers.prior().method(),
               last.posterior.total_bytes() + last.answer.variance.bytes +
                   last.answer.samples.bytes + last.answer.aggregates.uncertainty.bytes,
               std::max(last.error(tolerance), last.answer.samples.sampler_error), tolerance);
  last.answer.drift_names = last.posterior->drift().names();
  return std::move(last.answer);
}

// Without noise the iteration is slow, and full noise costs as much as the direct solver does.
bool PrefersIteration(const Job& job, const ModelInput& model, const SurveyInput& survey,
                      Index aggregates = 0) {
  if (!PosteriorLayers::FitInMemory(job, model, survey)) return true;
  const bool has_noise = survey.noise.array || survey.noise.variance > 0;
  return survey.rows > (model.factors() ? kMostDirectSpaceTimeRows : kMostDirectRows) &&
         survey.rows > kProductsPerAggregate * aggregates && has_noise && !survey.noise.is_full;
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
                  ConstVectorRef prior_mean, const Extras& extras,
                  const AggregateLayers* aggregates) {
  const DrawsInput& draws = extras.draws;
  if (extras.any()) layers.survey().RequireVarianceIsDefined();
  const PriorLayers& prior = layers.prior();
  const double tolerance = prior.model().tolerance;
  Inversion answer;
  answer.direct = false;
  std::size_t bytes = 0;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<IterativePosterior> posterior = layers.GetPosterior(decade);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    const auto solve_mean = [&](double within) {
      answer.mean = CheckedMean(job, covariance->size(), [&] {
        return posterior->Mean(*covariance.value, observations, prior_mean, within, job.context());
      });
    };
    solve_mean(tolerance);
    const bool is_last = prior.is_exact() || decade < 2 * kTightestTolerance;
    answer.aggregates = {};
    if (aggregates != nullptr && (answer.mean.error_estimate <= tolerance || is_last)) {
      const auto uncertainty =
          GetUncertainty(job, layers, *aggregates, *posterior.value, *covariance.value, decade);
      const double within =
          aggregates->Estimate(answer.mean.mean, uncertainty).FieldTolerance(tolerance);
      if (within < std::min(answer.mean.error_estimate, tolerance)) solve_mean(within);
      answer.aggregates = aggregates->Estimate(answer.mean.mean, uncertainty);
    }
    answer.drift_names = posterior->drift().names();
    bytes =
        posterior.total_bytes() + covariance.total_bytes() + answer.aggregates.uncertainty.bytes;
    answer.samples = {};
    if (draws.count > 0 && (ErrorWithoutVariance(answer) <= tolerance || is_last)) {
      const auto gain = std::bind_front(&IterativePosterior::Correct, posterior.value,
                                        std::cref(*covariance.value));
      answer.samples = ComputeConditionalSamples(job, prior.model(), layers.survey(), draws,
                                                 answer.mean.mean, gain);
    }
    return Attempt{ErrorWithoutVariance(answer), decade};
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
                           const DataInput& data, const Extras& extras) {
  RequireDrawsFit(job, model, extras.draws);
  RequireSolverGivesVariance(data.solver, extras.variance);
  std::optional<AggregateLayers> asked;
  if (extras.aggregates) asked.emplace(job, model, *extras.aggregates, survey.rows);
  const AggregateLayers* aggregates = asked ? &*asked : nullptr;
  const auto observations = data.observations.AsVector();
  Indices present = PresentObservations(observations);
  if (const Index missing = survey.rows - std::ssize(present); missing > 0) {
    job.Warn(fmt::format("observations: dropped {} of {} as missing", missing, survey.rows));
  }
  Vector storage;
  const auto prior_mean = PriorMeanOf(data.prior_mean, model.size(), storage);
  const bool chooses = data.solver == Solver::kAuto && !extras.variance;
  if (data.solver == Solver::kIterative ||
      (chooses && PrefersIteration(job, model, survey, asked ? asked->matrix().rows() : 0))) {
    try {
      return Iterate(job, IterativeLayers(job, model, survey, present), observations, prior_mean,
                     extras, aggregates);
    } catch (const Error& error) {
      // What defeats the iteration may still factor.
      if (!chooses || error.code() != ErrorCode::kNumerical ||
          !PosteriorLayers::FitInMemory(job, model, survey)) {
        throw;
      }
    }
  }
  const PosteriorLayers layers(job, model, survey, std::move(present));
  const auto solve_mean = [&](const Posterior& posterior, double tolerance) {
    return CheckedMean(job, model.size(), [&] {
      return posterior.Mean(observations, prior_mean, job.context(), tolerance);
    });
  };
  return Tighten(job, layers, solve_mean, extras, aggregates);
}

Cached<PosteriorVariance> ComputeVariance(Job& job, const ModelInput& model,
                                          const SurveyInput& survey, Indices present) {
  const PosteriorLayers layers(job, model, survey, std::move(present));
  return Tighten(job, layers, nullptr, {.variance = true}, nullptr).variance;
}

}  // namespace hcov::server

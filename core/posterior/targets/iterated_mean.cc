#include "core/posterior/targets/iterated_mean.h"

#include <utility>

#include "core/base/refine.h"
#include "core/operator/structured_entries.h"
#include "core/posterior/mean.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

using Iterate = MatrixFreeSystem::Iterate;

// Of the tolerance, the iteration takes this share; the operator's error has the rest.
constexpr double kIterationShare = 0.6;
// Each round cuts the residual so far that its change to the mean is, nearly, the error before it.
constexpr double kRoundGain = MatrixFreeSystem::kLeastGain;
// What a drift that extrapolates, a single trial and several of them may add to an estimate.
constexpr double kDriftMargin = 100;
constexpr double kOneTrialMargin = 30;
constexpr double kTrialsMargin = 2;
constexpr double kNoiseMargin = 10;
constexpr Index kMostTrials = 3;

// The root mean square of e − K H e. Each solve here costs a part of the mean's own, so cheap
// bounds come first, and better ones only until the error is within `allowed`.
double OperatorError(const MatrixFreeSystem& system, const Iterate& solved,
                     const Yardstick& yardstick, double allowed, const Context& context) {
  const Covariance& prior = system.prior();
  const WhitenedSurvey& survey = system.survey();
  const MeasurementMatrix& h = *survey.measurement;
  Matrix weights = solved.weights();
  Matrix fields = solved.deviation();
  const SparseMatrix x = Matrix(MultiplyTransposed(h, weights).transpose()).sparseView();
  double in_field = 0;
  double under_rows = 0;
  const auto probe = [&] {
    const Probes probes =
        Probes(prior.exact(), h, survey.reach, weights, fields).Against(yardstick);
    const Vector errors = solved.deviation()(probes.unknowns(), 0) -
                          ExactCrossCovariance(prior.exact(), probes.unknowns(), x, context);
    in_field = probes.ErrorInField(errors, solved.weights(), survey.reach);
    under_rows = probes.UnderRows(errors, solved.weights(), weights.rightCols(1), survey.reach);
  };
  const auto respond = [&](const Vector& errors) {
    Iterate iterate(system, errors, context);
    iterate.Improve(kRoundGain);
    return iterate;
  };
  probe();
  // Without a drift, the gain turns noise into no more than the prior's own variance.
  const double bound = std::sqrt(survey.reach.entry * survey.Precision()) *
                       (yardstick.has_blocks() ? yardstick.Norm(prior.exact().Scales()) : 1);
  if (in_field + kDriftMargin * bound * under_rows <= allowed && !survey.noise.is_correlated()) {
    return in_field + bound * under_rows;
  }

  const Matrix signs = RandomSigns(h.rows(), kMostTrials, 3);
  double error = 0;
  for (Index trials = 1; trials <= kMostTrials; ++trials) {
    const Iterate trial = respond(survey.reach.For(prior).cwiseProduct(signs.col(trials - 1)));
    weights.conservativeResize(Eigen::NoChange, trials + 1);
    fields.conservativeResize(Eigen::NoChange, trials + 1);
    weights.col(trials) = trial.weights();
    fields.col(trials) = trial.Field();
    probe();
    error = in_field + under_rows * yardstick.Norm(fields.rightCols(trials));
    // One trial may all but miss the few directions that the gain amplifies.
    if (kOneTrialMargin * error <= allowed || error > allowed) break;
  }
  if (kTrialsMargin * error <= kTrustedShare * allowed) return kTrialsMargin * error;
  const auto exact = ExactSignal(prior.exact(), h, solved.weights(), context);
  if (!exact) return kTrialsMargin * error;
  const Vector in_data = Multiply(h, solved.deviation()) - *exact;
  return kTrialsMargin * (in_field + yardstick.Norm(respond(in_data).Field()));
}

}  // namespace

PosteriorMean IterateMean(const MatrixFreeSystem& system, ConstVectorRef observations,
                          ConstVectorRef prior_mean, double tolerance, const Context& context) {
  const WhitenedSurvey& survey = system.survey();
  const MeasurementMatrix& h = *survey.measurement;
  Iterate iterate(system, Innovation(h, survey.present, observations, prior_mean), context);
  const auto improve = [&](double gain) -> Vector {
    iterate.Improve(gain);
    Vector field = iterate.Field();
    if (prior_mean.size() > 0) field += prior_mean;
    return field;
  };
  const Indices edges = EdgesOf(system.prior().exact());
  Vector mean = improve(std::clamp(kIterationShare * tolerance, 1e-8, kRoundGain));
  // Each round measures the error of the mean before it, which the mean after it is well within.
  // Once only rounding is left to correct, the changes stop falling, and show its size.
  const double error =
      Refine({.goal = kIterationShare * tolerance, .stalls_below = HUGE_VAL}, [&](double /*aim*/) {
        const Vector before = std::exchange(mean, improve(kRoundGain));
        return Attempt{Yardstick(edges, mean, prior_mean).Share(mean - before)};
      });
  if (error > std::max(kNoSolution, tolerance)) iterate.FailToConverge();

  const Yardstick yardstick(edges, mean, prior_mean);
  const double size = yardstick.size();
  const double allowed = std::max(tolerance - error, (1 - kIterationShare) * tolerance) * size;
  const Vector misfit = Vector(observations - Multiply(h, mean))(survey.present);
  PosteriorMean result =
      DescribeMean(std::move(mean), iterate.y(), {iterate.weights(), iterate.coefficients()},
                   survey.drift.to_user(), misfit);
  result.error_estimate =
      error + Relative(OperatorError(system, iterate, yardstick, allowed, context), size);
  if (system.noise().compressed() != nullptr) {
    Iterate response(system, NoiseErrors(system.noise(), iterate.weights().col(0)), context);
    response.Improve(kRoundGain);
    result.error_estimate += kNoiseMargin * yardstick.Share(response.Field().col(0));
  }
  result.iterations = iterate.steps();
  result.sources = MultiplyTransposed(h, iterate.weights());
  return result;
}

}  // namespace hcov

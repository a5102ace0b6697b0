#include "core/inference/kriging/kriging.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/inference/aggregates_iterative.h"
#include "core/inference/kriging/shared_drift.h"
#include "core/inference/kriging/variance.h"
#include "core/inference/sampling/sampler.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

constexpr Index kLargestAutoSaddle = 4000;
// No format compresses so few sites.
constexpr Index kAlwaysSaddle = 32;
// Good enough for a variance to the default tolerance, so that asking for one later costs no build.
constexpr double kDirectQuality = 1e-4;
// An error needs only its leading digit.
constexpr double kProbeResidual = 1e-2;
// Shares of the tolerance.
constexpr double kResidualShare = 0.05;
constexpr double kCrossShare = 0.1;
constexpr double kVarianceSystemShare = 0.6;
// The estimate rests on one draw of the operator's error.
constexpr double kMargin = 2;

// As Variation, but a large offset does not pass for the size of data that vary at all.
double Spread(const Vector& data) {
  const double spread = RootMeanSquare((data.array() - data.mean()).matrix());
  return spread > 1e-12 * RootMeanSquare(data) ? spread : Variation(data);
}

}  // namespace

// Errors are root mean squares over the targets, until Refine relates them to the answer.
struct Kriging::Fields {
  Matrix at_targets;
  SiteSystem::Iterated solved;
  Vector cross_errors = {};
  double iteration_error = 0;
  double operator_error = 0;
  // Of the trend at the sites, relative to it or to the variation of the data.
  double drift_iteration_error = 0;
  double drift_operator_error = 0;
  double error_estimate = 0;
};

bool PrefersSaddle(const KrigingProblem& problem, const SolveOptions& options) {
  const Vector& scale = problem.sites.scale;
  const bool has_zero_scale = scale.size() > 0 && scale.minCoeff() == 0;
  if (problem.drift.terms() == 0 || (problem.has_prior_variance() && !has_zero_scale)) return false;
  if (problem.site_count() <= kAlwaysSaddle) return true;
  return options.solver != Solver::kIterative &&
         (options.method == Method::kDense ||
          (options.method == Method::kAuto && problem.site_count() <= kLargestAutoSaddle));
}

Kriging::Kriging(const KrigingProblem& problem, const SolvePlan& plan, double tolerance,
                 KrigingSources sources)
    : problem_(problem),
      plan_(plan),
      tolerance_(tolerance),
      sources_(std::move(sources)),
      cross_(problem, *problem.targets, problem.target_scale),
      known_(FindKnownTargets(problem, tolerance)),
      quality_(plan.direct ? kDirectQuality : kLooseQuality) {}

// A factorization is judged against the operator, whose error counts against the small eigenvalues.
double Kriging::OperatorToleranceFor(double quality) const {
  return 0.2 * quality * plan_.typical_eigenvalue /
         std::max(plan_.row_norm, plan_.typical_eigenvalue);
}

void Kriging::Prepare(double operator_tolerance, double quality, const Context& context) {
  if (system_ && quality >= quality_ && operator_tolerance >= operator_tolerance_) return;
  system_.reset();
  quality_ = std::min(quality_, quality);
  const SolveSources::Operator source = sources_.solve.GetOperator(operator_tolerance);
  operator_tolerance_ = source.tolerance;
  if (sources_.get_saddle) {
    system_.emplace(problem_, source.covariance, sources_.get_saddle([&](const Context& shared) {
      return FactorSaddle(problem_, *source.covariance, shared);
    }));
    return;
  }
  const InverseOptions options = {
      .kind = plan_.inverse, .quality = quality_, .typical_eigenvalue = plan_.typical_eigenvalue};
  const CheckedInverse checked =
      GetInverse(problem_.sites, *source.covariance, options, sources_.solve);
  if (!checked.inverse) FailAsSingular(SystemOf(problem_.sites));
  system_.emplace(problem_, source.covariance, checked.inverse, context);
}

// The first checks are cheap, and tighten the factorization before all targets are swept. Those
// that the result itself calls for may tighten it again.
PosteriorVariance Kriging::Variance(const Context& context) {
  const Index targets = problem_.targets->size();
  if (std::ssize(known_.targets) == targets) return {Vector::Zero(targets), 0, 0};
  const bool exact = IsExact(plan_.method) && plan_.inverse == Inverse::kDense;
  Indices checked = VarianceCheck::FirstTargets(problem_);
  std::optional<VarianceCheck> check;
  std::optional<PosteriorVariance> result;
  double last_error = std::numeric_limits<double>::infinity();
  const auto attempt = [&](double quality) {
    check.reset();
    result.reset();
    Prepare(OperatorToleranceFor(quality), quality, context);
    check.emplace(problem_, *system_, known_, checked, tolerance_, context);
    double error = check->system_error() / kVarianceSystemShare;
    if (error <= tolerance_) {
      result = check->Compute(context);
      checked = check->targets();
      error = std::min(result->ErrorAt(tolerance_), check->system_error() / kVarianceSystemShare);
      last_error = std::numeric_limits<double>::infinity();
    }
    const bool stalled = error < 1 && error > 0.5 * std::exchange(last_error, error);
    return Attempt{error, stalled ? 0 : quality};
  };
  TightenUntil(tolerance_, std::min(quality_, tolerance_), exact, attempt);
  return result ? std::move(*result) : check->Compute(context);
}

SiteSystem::Iterated Kriging::SolveSites(ConstMatrixRef innovations, double residual,
                                         const Context& context) {
  SiteSystem::Iterated solved =
      system_->Iterate(innovations, {residual, MostIterations(plan_)}, context);
  if (solved.outcome != KrylovResult::Outcome::kConverged && plan_.fallback) {
    plan_.inverse = *std::exchange(plan_.fallback, std::nullopt);
    system_.reset();
    Prepare(std::max(operator_tolerance_, kTightestTolerance), quality_, context);
    solved = system_->Iterate(innovations, {residual, MostIterations(plan_)}, context);
  }
  if (solved.outcome == KrylovResult::Outcome::kIterationLimit && !plan_.direct) {
    FailAsUnconverged(solved.iterations, solved.relative_residual);
  }
  if (!(solved.relative_residual <= std::max(kNoSolution, residual))) {
    FailAsSingular(SystemOf(problem_.sites));
  }
  return solved;
}

// Errors like those of A ξ in the first column: the true ones at sampled rows, which also show its
// rounding, and noise of the operator's usual size at the others.
Vector Kriging::ProductErrors(const SiteSystem::Iterated& solved, const Context& context) const {
  const Covariance& covariance = system_->covariance();
  const auto weights = solved.solution.weights.col(0);
  const Vector scales = covariance.exact().Scales();
  const Vector white = WhiteNoise(0, Stream::kProbe, weights.size(), 0, 1);
  const ExactRows exact = SampleExactRows(covariance, problem_.sites.noise, weights, context);
  const double usual = covariance.ErrorOn(weights) / SafeNorm(scales);
  Vector errors = usual * scales.cwiseProduct(white);
  for (Index k = 0; k < exact.values.rows(); ++k) {
    const Index site = exact.rows.indices[k];
    const double error = solved.product(site, 0) - exact.values(k, 0);
    const double stands_for = exact.rows.stands_for[k];
    errors[site] =
        stands_for == 1 ? error : std::copysign(std::sqrt(stands_for) * error, white[site]);
  }
  const Vector own_terms = covariance.exact().Diagonal().cwiseProduct(weights);
  return errors + 0.5 * kEpsilon * own_terms.cwiseProduct(white);
}

// Two more columns show the error: the step of refinement that would come next, and what becomes
// of noise as large as the operator's error. A smooth error would pass through unchanged.
Kriging::Fields Kriging::Evaluate(ConstMatrixRef innovations, double residual,
                                  const Vector& allowed_errors, const Context& context) {
  const Index count = innovations.cols();
  Fields fields = {.at_targets = {}, .solved = SolveSites(innovations, residual, context)};
  const SiteSystem::Solution& solution = fields.solved.solution;
  Require(solution.weights.allFinite() && fields.solved.residual.allFinite(),
          "observations: the kriging weights overflow; rescale them or the kernel");
  Matrix errors(innovations.rows(), 2);
  errors << fields.solved.residual.col(0), ProductErrors(fields.solved, context);
  const SiteSystem::Solution probes =
      system_->Iterate(errors, {kProbeResidual, MostIterations(plan_)}, context).solution;

  Matrix weights(innovations.rows(), count + 2);
  weights.leftCols(count) = solution.weights;
  weights.rightCols(2) = probes.weights;
  const Vector& scale = problem_.target_scale;
  Vector allowed = Vector::Constant(count + 2, allowed_errors[0] / 2);
  allowed.head(count) = allowed_errors;
  CrossCovariance::Product product = cross_.Apply(weights, allowed, context);
  Matrix& values = product.values;
  if (scale.size() > 0) values.array().colwise() *= scale.array();
  if (problem_.drift.terms() > 0) {
    values.leftCols(count).noalias() += problem_.drift.at_targets * solution.coefficients;
    values.rightCols(2).noalias() += problem_.drift.at_targets * probes.coefficients;
    const double size = std::max(
        solution.coefficients.col(0).stableNorm(),
        std::sqrt(static_cast<double>(innovations.rows())) * Variation(innovations.col(0)));
    fields.drift_iteration_error = Relative(probes.coefficients.col(0).stableNorm(), size);
    fields.drift_operator_error = Relative(probes.coefficients.col(1).stableNorm(), size);
  }
  fields.cross_errors = product.errors.head(count);
  fields.iteration_error = kMargin * RootMeanSquare(values.col(count));
  fields.operator_error = kMargin * RootMeanSquare(values.col(count + 1));
  // Far from the sites the field takes only a part of the data, and so of their error.
  fields.operator_error += RootMeanSquare(values.col(0)) *
                           Relative(SafeNorm(errors.col(1)), SafeNorm(innovations.col(0)));
  values.conservativeResize(Eigen::NoChange, count);
  values(known_.targets, Eigen::all) = innovations(known_.sites, Eigen::all);
  fields.at_targets = std::move(values);
  return fields;
}

// Tightens the iteration and the cross product. The variation of the data stands in for that of the
// answer until there is one.
Kriging::Fields Kriging::Refine(ConstMatrixRef innovations, ConstVectorRef prior_mean,
                                double tolerance, const Context& context) {
  constexpr int kMostRounds = 4;
  Vector sizes(innovations.cols());
  for (Index j = 0; j < sizes.size(); ++j) sizes[j] = Spread(innovations.col(j)) / 4;
  double residual = kResidualShare * tolerance;
  double last_error = std::numeric_limits<double>::infinity();
  for (int round = 1;; ++round) {
    Fields fields = Evaluate(innovations, residual, kCrossShare * tolerance * sizes, context);
    if (prior_mean.size() > 0) fields.at_targets.colwise() += prior_mean;
    Require(fields.at_targets.allFinite(),
            "observations: the kriging mean overflows; rescale them or the prior mean");
    const double assumed = sizes[0];
    double of_cross = 0;
    for (Index j = 0; j < sizes.size(); ++j) {
      sizes[j] = Variation(fields.at_targets.col(j), prior_mean);
      of_cross = std::max(of_cross, Relative(fields.cross_errors[j], sizes[j]));
    }
    const double of_iteration =
        std::max(Relative(fields.iteration_error, sizes[0]), fields.drift_iteration_error);
    const double of_operator =
        std::max(Relative(fields.operator_error, sizes[0]), fields.drift_operator_error);
    const double error = fields.error_estimate = of_iteration + of_cross + of_operator;
    const bool can_gain = of_iteration + of_cross > 0.4 * tolerance || sizes[0] < assumed / 2;
    const bool stalled = error < 1 && error > 0.5 * std::exchange(last_error, error);
    if (error <= tolerance || !can_gain || stalled || round == kMostRounds) return fields;
    if (of_iteration > 0.1 * tolerance) {
      residual = std::min(residual, fields.solved.relative_residual) *
                 std::max(0.1 * tolerance / of_iteration, 1e-6);
      residual = std::max(residual, kTightestTolerance);
    }
  }
}

Kriging::Fields Kriging::Interpolate(ConstMatrixRef innovations, ConstVectorRef prior_mean,
                                     double tolerance, const Context& context) {
  Fields fields;
  double last_error = std::numeric_limits<double>::infinity();
  const auto attempt = [&](double operator_tolerance) {
    Prepare(operator_tolerance, quality_, context);
    fields = {};
    fields = Refine(innovations, prior_mean, tolerance, context);
    const double error = fields.error_estimate;
    const bool stalled = error < 1 && error > 0.7 * std::exchange(last_error, error);
    return Attempt{error, stalled ? 0 : operator_tolerance_};
  };
  TightenUntil(tolerance, OperatorToleranceFor(std::min(tolerance, quality_)),
               IsExact(plan_.method), attempt);
  return fields;
}

PosteriorMean Kriging::Mean(const Vector& innovation, ConstVectorRef prior_mean, double tolerance,
                            const Context& context) {
  const Fields fields = Interpolate(innovation, prior_mean, tolerance, context);
  const SiteSystem::Solution& solution = fields.solved.solution;
  Matrix misfit = Matrix::Zero(innovation.size(), 1);
  problem_.sites.noise.AddProduct(solution.weights, misfit);
  return {.mean = fields.at_targets.col(0),
          .drift = problem_.drift.to_user * solution.coefficients.col(0),
          .error_estimate = fields.error_estimate,
          .rms_misfit = RootMeanSquare(misfit.col(0)),
          .iterations = fields.solved.iterations,
          .reduced_chi_square = ReducedChiSquare(innovation, solution.weights.col(0),
                                                 innovation.size() - problem_.drift.terms())};
}

AggregateUncertainty Kriging::OfAggregates(const AggregateProblem& joint, const Context& context) {
  const Context quiet = {.is_cancelled = context.is_cancelled,
                         .memory_limit = context.memory_limit};
  const auto solve = [&](ConstMatrixRef y) {
    return SolveSites(y, kRoughResidual, quiet).solution.weights;
  };
  return IterateAggregateUncertainty(joint, problem_.sites.noise, problem_.drift.at_sites, solve,
                                     tolerance_, context);
}

Corrections Kriging::Correct(ConstMatrixRef innovations, double tolerance, const Context& context) {
  const Fields fields = Interpolate(innovations, Vector(), tolerance, context);
  Matrix at_sites = innovations;
  problem_.sites.noise.AddProduct(-fields.solved.solution.weights, at_sites);
  return {Stack(fields.at_targets, at_sites), fields.error_estimate};
}

double Kriging::WorkspaceBytes(Index targets, Index sites, Index terms, bool variance,
                               std::size_t memory_limit) {
  const Index columns = std::max<Index>(terms + 2, 3);
  const Index per_site = 40 + 4 * terms + (variance ? 8 * VarianceCheck::kBlock : 0);
  return 8 * (static_cast<double>(targets) * static_cast<double>(3 + 2 * terms + columns) +
              static_cast<double>(sites) * static_cast<double>(per_site)) +
         TargetBatches::WorkspaceBytes(targets, sites, columns, memory_limit);
}

}  // namespace hcov

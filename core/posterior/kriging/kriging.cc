#include "core/posterior/kriging/kriging.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/digest/sha256.h"
#include "core/operator/build.h"
#include "core/plan/routes.h"
#include "core/posterior/aggregates/iterative.h"
#include "core/posterior/kriging/compact_forms.h"
#include "core/posterior/kriging/local_sweep.h"
#include "core/posterior/kriging/local_variance.h"
#include "core/posterior/kriging/shared_drift.h"
#include "core/posterior/kriging/variance.h"
#include "core/posterior/system/bordered_system.h"
#include "core/posterior/system/seen_drift.h"
#include "core/sampling/sampler.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

// Good enough for a variance to the default tolerance, so that asking for one later costs no build.
constexpr double kDirectQuality = 1e-4;
// With a looser operator the system may not even be definite.
constexpr double kUsefulQuality = 0.5;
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

// The offsets of several variables are no variation of any.
double Spread(const KrigingProblem& problem, Vector data) {
  const Vector& classes = problem.sites.points->marks().classes;
  for (Index v = 0; problem.variables > 1 && v < problem.variables; ++v) {
    const Vector own = (classes.array() == static_cast<double>(v)).cast<double>();
    const Vector centred = data - own.dot(data) / std::max(own.sum(), 1.0) * own;
    if (!IsRoundingOf(centred, data)) data = centred;
  }
  return Spread(data);
}

// What an error over all targets counts against, if it may all be in one variable.
double LeastVariation(Index variables, ConstVectorRef mean, ConstVectorRef prior_mean) {
  const Index each = mean.size() / variables;
  double least = 0;
  for (Index first = 0; first < mean.size(); first += each) {
    const double own =
        Variation(mean.segment(first, each), prior_mean.size() > 0 ? prior_mean.segment(first, each)
                                                                   : prior_mean.segment(0, 0));
    if (own > 0 && (least == 0 || own < least)) least = own;
  }
  return least / std::sqrt(static_cast<double>(variables));
}

// Each attempt rebuilds a factorization or repeats a whole kriging, so one that gains nothing ends
// it.
Refinement Impatient(Refinement refinement) {
  refinement.patience = 1;
  refinement.stalls_below = 1;
  return refinement;
}

}  // namespace

// Errors are root mean squares over the targets, until Iterate relates them to the answer.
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

bool FactorsWhole(const KrigingProblem& problem, const SolveOptions& options) {
  const Vector& scale = problem.sites.scale;
  const bool has_zero_scale = scale.size() > 0 && scale.minCoeff() == 0;
  if (problem.drift.terms() == 0 || (problem.has_prior_variance() && !has_zero_scale)) return false;
  return FactorsSitesWhole(problem.site_count(), options);
}

Kriging::Kriging(const KrigingProblem& problem, SystemParts& parts,
                 const std::optional<SolvePlan>& plan, double tolerance, bool for_variance)
    : problem_(problem),
      parts_(parts),
      factors_whole_(!plan),
      plan_(plan.value_or(SolvePlan())),
      tolerance_(tolerance),
      for_variance_(for_variance),
      cross_(problem, *problem.targets, problem.target_scale),
      known_(FindKnownTargets(problem, tolerance)),
      quality_(plan_.direct ? kDirectQuality : kLooseQuality) {
  if (for_variance) quality_ = RoundToDecade(std::min(quality_, tolerance));
}

Key Kriging::key() const {
  const Matrix& basis = problem_.drift.at_sites;
  return MakeKey("site drift", parts_.key(), AsBytes(basis.data(), basis.size()));
}

Cached<DenseSystem> Kriging::GetWhole(const Covariance& covariance) const {
  Resources& resources = parts_.resources();
  const Index size = problem_.site_count();
  const auto factor = [&] {
    Matrix matrix = covariance.exact().Whole(resources.context());
    matrix += problem_.sites.noise.Block(AllIndices(size));
    return Share(DenseSystem::Balanced(std::move(matrix), problem_.drift.at_sites,
                                       DenseSystem::Signs::kAny, resources.context()));
  };
  const Recipe<DenseSystem> recipe = {
      .what = fmt::format("sites: {} to solve by dense factorization", size),
      .build_bytes = 1.5 * InverseBytes(Inverse::kDense, size, 0),
      .build = factor,
      .load = [&](Reader& from) { return Share(DenseSystem(from, size, problem_.drift.terms())); },
      .save = [](const DenseSystem& system, Writer& to) { system.Save(to); }};
  const Key whole = MakeKey("whole system", key());
  return resources.Get<DenseSystem>(
      whole, parts_.prior().Describe("inverse", "dense factorization with a drift", 0),
      [&] { return Hold(resources.LoadOrBuild(whole, recipe)); });
}

// A factorization is judged against the operator, whose error counts against the small eigenvalues.
double Kriging::OperatorToleranceFor(double quality) const {
  return 0.2 * quality * plan_.typical_eigenvalue /
         std::max(plan_.row_norm, plan_.typical_eigenvalue);
}

void Kriging::Prepare(double operator_tolerance, double quality, const Context& context) {
  if (system_ && quality >= quality_ && operator_tolerance >= operator_tolerance_) return;
  system_.reset();
  quality_ = std::min(quality_, quality);
  const auto [covariance, decade] = parts_.GetOperator(operator_tolerance);
  operator_tolerance_ = decade;
  const Matrix& drift = problem_.drift.at_sites;
  if (factors_whole_) {
    whole_ = GetWhole(*covariance);
    system_.emplace(problem_.sites, drift, plan_, covariance, whole_.value, /*definite=*/false);
    return;
  }
  const CheckedInverse& checked = parts_.GetInverse(
      *covariance,
      {.kind = plan_.inverse, .quality = quality_, .typical_eigenvalue = plan_.typical_eigenvalue});
  if (!checked.inverse) FailAsSingular(SystemOf(problem_.sites));
  const auto bordered = std::make_shared<const BorderedSystem>(
      checked, drift, drift.cols() > 0 ? checked.inverse->Solve(drift, context) : drift);
  if (!bordered->is_regular()) FailAsSingular(SystemOf(problem_.sites));
  system_.emplace(problem_.sites, drift, plan_, covariance, bordered,
                  checked.inverse->is_definite());
}

void Kriging::FallBack(const Context& context) {
  plan_.inverse = std::exchange(plan_.fallback, std::nullopt).value();
  system_.reset();
  Prepare(
      std::max(std::min(operator_tolerance_, OperatorToleranceFor(quality_)), kTightestTolerance),
      quality_, context);
}

// The operator serves only the probes and the checks, where its error hardly adds up.
double Kriging::LocalQuality() const { return std::min(100 * tolerance_, kLooseQuality); }

std::optional<PosteriorVariance> Kriging::TryLocalVariance(const Context& context) {
  Prepare(OperatorToleranceFor(LocalQuality()), quality_, context);
  Resources& resources = parts_.resources();
  const Index targets = problem_.targets->size();
  const double bytes = LocalSweep::Bytes(targets, problem_.site_count(), problem_.drift.terms());
  if (!resources.Fits(2 * bytes + static_cast<double>(parts_.bytes()))) return std::nullopt;
  const Lease room =
      resources.Reserve(fmt::format("model: the variance at {} targets", targets), bytes);
  // A factorization that cannot fit is no alternative, however quick.
  const Cost& other = plan_.fallback_cost;
  return LocalVariance(problem_, system_.value(),
                       dynamic_cast<const SparseInverse&>(*parts_.inverse().inverse), plan_, known_,
                       tolerance_, resources.Fits(other.bytes) ? other.flops : 100 * other.flops,
                       context);
}

// The first checks are cheap, and tighten the factorization before all targets are swept. Those
// that the result itself calls for may tighten it again.
PosteriorVariance Kriging::Variance(const Context& context) {
  const Index targets = problem_.targets->size();
  if (std::ssize(known_.targets) == targets) return {Vector::Zero(targets), 0, 0};
  if (plan_.inverse == Inverse::kInverseCholesky) {
    if (std::optional<PosteriorVariance> local = TryLocalVariance(context))
      return std::move(*local);
    FallBack(context);
  }
  const bool exact = IsExact(plan_.method) && plan_.inverse == Inverse::kDense;
  const bool may_invert =
      plan_.inverse == Inverse::kDense &&
      std::isfinite(
          KernelEvaluator(*problem_.sites.kernel, *problem_.sites.points).support_radius());
  const Lease room = parts_.resources().Reserve(
      fmt::format("model: the variance at {} targets", targets),
      may_invert ? CompactFormsBytes(problem_.site_count(), context.memory_limit) : 0);
  Indices checked = VarianceCheck::FirstTargets(problem_);
  std::optional<VarianceCheck> check;
  std::optional<PosteriorVariance> result;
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
    }
    return Attempt{.error = error, .is_partial = !result};
  };
  Refine(Impatient(OfOperator(tolerance_, std::min(quality_, tolerance_), exact)), attempt);
  return result ? std::move(*result) : check->Compute(context);
}

SiteSystem::Iterated Kriging::SolveSites(ConstMatrixRef innovations, double residual,
                                         const Context& context) {
  SiteSystem::Iterated solved = system_->Iterate(innovations, residual, context);
  if (solved.outcome != KrylovResult::Outcome::kConverged && plan_.fallback) {
    FallBack(context);
    solved = system_->Iterate(innovations, residual, context);
  }
  system_->RequireSolved(solved, residual);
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
  RequireIn("observations", solution.weights.allFinite() && fields.solved.residual.allFinite(),
            "the kriging weights overflow; rescale them or the kernel");
  Matrix errors(innovations.rows(), 2);
  errors << fields.solved.residual.col(0), ProductErrors(fields.solved, context);
  const SiteSystem::Solution probes = system_->Iterate(errors, kProbeResidual, context).solution;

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
Kriging::Fields Kriging::Iterate(ConstMatrixRef innovations, ConstVectorRef prior_mean,
                                 double tolerance, const Context& context) {
  Vector sizes(innovations.cols());
  for (Index j = 0; j < sizes.size(); ++j) sizes[j] = Spread(problem_, innovations.col(j)) / 4;
  Fields fields;
  const auto round = [&](double residual) {
    fields = {};
    fields = Evaluate(innovations, residual, kCrossShare * tolerance * sizes, context);
    if (prior_mean.size() > 0) fields.at_targets.colwise() += prior_mean;
    RequireIn("observations", fields.at_targets.allFinite(),
              "the kriging mean overflows; rescale them or the prior mean");
    const double assumed = sizes[0];
    double of_cross = 0;
    for (Index j = 0; j < sizes.size(); ++j) {
      sizes[j] = LeastVariation(problem_.variables, fields.at_targets.col(j), prior_mean);
      of_cross = std::max(of_cross, Relative(fields.cross_errors[j], sizes[j]));
    }
    const double of_iteration =
        std::max(Relative(fields.iteration_error, sizes[0]), fields.drift_iteration_error);
    const double of_operator =
        std::max(Relative(fields.operator_error, sizes[0]), fields.drift_operator_error);
    const double error = fields.error_estimate = of_iteration + of_cross + of_operator;
    const bool can_gain = of_iteration + of_cross > 0.4 * tolerance || sizes[0] < assumed / 2;
    return Attempt{
        error, can_gain ? std::max(fields.solved.relative_residual, 2 * kTightestTolerance) : 0};
  };
  Refine({.goal = tolerance,
          .first = kResidualShare * tolerance,
          .tightest = kTightestTolerance,
          .most_attempts = 4,
          .margin = 0.1,
          .boldest = 1e-6,
          .stalls_below = 1},
         round);
  return fields;
}

// The operator's error reaches the answer times the size of the weights. For data that suit the
// kernel, that is far less than the worst, and a preconditioner tells it without any operator.
double Kriging::FirstOperatorTolerance(ConstVectorRef innovation, double tolerance,
                                       const Context& context) {
  const double for_any_data = OperatorToleranceFor(std::min(tolerance, quality_));
  if (plan_.inverse != Inverse::kInverseCholesky) return for_any_data;
  const Matrix& f = problem_.drift.at_sites;
  Matrix rest = innovation;
  RemoveTrend(f, rest);
  const Matrix weights = parts_.GetPreconditioner().Solve(rest, context);
  const double needed =
      1.5 * tolerance * Spread(problem_, innovation) / (plan_.row_norm * RootMeanSquare(weights));
  if (!(needed > for_any_data)) return for_any_data;
  const double loosest = OperatorToleranceFor(for_variance_ ? LocalQuality() : kUsefulQuality);
  // New data of the same kind may fall on the other side of a decade.
  const double at_hand = parts_.prior().ChooseDecade(std::min(3 * needed, loosest));
  return parts_.prior().IsAtHand(at_hand) && at_hand > 0 ? at_hand : std::min(needed, loosest);
}

Kriging::Fields Kriging::Interpolate(ConstMatrixRef innovations, ConstVectorRef prior_mean,
                                     double tolerance, const Context& context) {
  Fields fields;
  const auto attempt = [&](double operator_tolerance) {
    Prepare(operator_tolerance, quality_, context);
    fields = {};
    fields = Iterate(innovations, prior_mean, tolerance, context);
    return Attempt{fields.error_estimate, operator_tolerance_};
  };
  const double first = FirstOperatorTolerance(innovations.col(0), tolerance, context);
  Refine(Impatient(OfOperator(tolerance, first, IsExact(plan_.method))), attempt);
  return fields;
}

PosteriorMean Kriging::Mean(const Vector& innovation, ConstVectorRef prior_mean, double tolerance,
                            const Context& context, const Vector& units) {
  const Fields fields = Interpolate(innovation, prior_mean, tolerance, context);
  const SiteSystem::Solution& solution = fields.solved.solution;
  Matrix misfit = Matrix::Zero(innovation.size(), 1);
  problem_.sites.noise.AddProduct(solution.weights, misfit);
  if (units.size() > 0) misfit.col(0).array() *= units.array();
  PosteriorMean result = DescribeMean(fields.at_targets.col(0), innovation, solution,
                                      problem_.drift.to_user, misfit.col(0));
  result.error_estimate = fields.error_estimate;
  result.iterations = fields.solved.iterations;
  return result;
}

AggregateUncertainty Kriging::OfAggregates(const AggregateProblem& joint, const Context& context) {
  return IterateAggregateUncertainty(joint, problem_.sites.noise, problem_.drift.at_sites,
                                     system_.value(), tolerance_, context);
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

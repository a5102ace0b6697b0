#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "core/algebra/refined_solve.h"
#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/model/weighted_factor.h"
#include "core/operator/build.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/solver/separable.h"
#include "core/solver/spectral.h"

namespace hcov {
namespace {

// The share of the tolerance that a system may be from separable and still count as such.
constexpr double kMismatchShare = 0.3;
// Arrays with a value per unknown: the scale, the noise, and what the nearest separable system
// holds.
constexpr double kSystemArrays = 8;

std::shared_ptr<const Spectrum> GetSpectrum(Resources& resources, const WeightedFactor& factor,
                                            std::string_view noun) {
  const Index size = factor.model().size();
  const Key key = MakeKey("spectrum", factor.prior().matrix_key());
  const Recipe<Spectrum> recipe = {
      .what = fmt::format("model: the eigenvectors of {} {}", size, noun),
      .build_bytes = SpectrumBytes(size),
      .build =
          [&] { return Share(SpectrumOf(factor.Whole(resources.context()), resources.context())); },
      .load = [&](Reader& from) { return Share(LoadSpectrum(from, size)); },
      .save = SaveSpectrum};
  const EntryInfo info = factor.prior().Describe("inverse", "eigenvectors", Method::kDense, 0);
  return resources
      .Get<Spectrum>(key, info, [&] { return Hold(resources.LoadOrBuild(key, recipe)); })
      .value;
}

// The preconditioner that an iterative solve with this factor alone would use.
LargeFactor::Shifted InvertShifted(const WeightedFactor& factor, double shift) {
  SystemParts system(factor.prior(), shift);
  const SolvePlan plan = system.Plan(1, {.solver = Solver::kIterative});
  system.UseFormat(factor.model().method);
  // The operator only checks a loose factorization.
  const double tolerance = 0.1 * kLooseQuality * plan.typical_eigenvalue /
                           std::max(plan.row_norm, plan.typical_eigenvalue);
  const CheckedInverse checked = system.GetInverse(*system.GetOperator(tolerance).first,
                                                   {.kind = plan.inverse,
                                                    .quality = kLooseQuality,
                                                    .typical_eigenvalue = plan.typical_eigenvalue});
  if (!checked.inverse) FailAsSingular(plan.row_norm);
  return {checked.inverse, plan.typical_eigenvalue, plan.row_norm};
}

class SpaceTimeSolver {
 public:
  SpaceTimeSolver(Resources& resources, const PriorParts& prior, const SolveProblem& problem,
                  const SolveOptions& options)
      : resources_(resources),
        model_(prior.model()),
        factors_(*model_.factors()),
        options_(options),
        wants_direct_(options.log_determinant || options.solver == Solver::kDirect) {
    if (problem.noise.is_full()) return;
    system_.emplace(problem.scale.size() > 0 ? problem.scale : Vector::Ones(model_.size()),
                    problem.noise.Variances(model_.size()), DiagonalOf(*factors_.time),
                    DiagonalOf(*factors_.space));
  }

  // Sets how the plan solves, which for a noise matrix is as without factors.
  void Choose(SolvePlan& plan) const {
    if (!system_) return;
    const Index size = model_.size();
    const bool iterative = options_.solver == Solver::kIterative;
    const Prior& larger = time_is_larger() ? *factors_.time : *factors_.space;
    // Blocks are a poor guide to an indefinite matrix.
    const bool needs_both = wants_direct_ || system_->noise() < 0;
    const bool decomposes = larger.field() == nullptr ||
                            larger.size() <= (needs_both ? kLargestDense : kLargestSpectrum);
    plan.inverse = decomposes ? Inverse::kSpectral : Inverse::kBlockwise;
    plan.direct = !iterative && decomposes && is_separable();
    if (plan.direct || iterative) return;
    if (wants_direct_ && size > kLargestDense) RefuseDirect();
    if (wants_direct_ || size <= kLargestDenseSolve) {
      plan.inverse = Inverse::kDense;
      plan.direct = true;
    } else if (size <= kLargestDense && resources_.Fits(InverseBytes(Inverse::kDense, size, 0))) {
      plan.fallback = Inverse::kDense;
    }
  }

  // Builds the plan's inverse, and tells the plan what that showed. This must outlive the result.
  CheckedInverse Invert(SolvePlan& plan) const {
    const OuterProduct& weights = system_->weights();
    const WeightedFactor time(resources_, *factors_.time, weights.time);
    const WeightedFactor space(resources_, *factors_.space, weights.space);
    const ShiftedProduct product = {
        OverallVariance(model_) * weights.multiplier * weights.multiplier, system_->noise()};
    ProductInverse inner;
    if (plan.inverse == Inverse::kSpectral) {
      auto of_time = GetSpectrum(resources_, time, "times");
      inner = InvertSpectra(std::move(of_time), GetSpectrum(resources_, space, "points"), product,
                            !is_separable());
    } else {
      const WeightedFactor& large = time_is_larger() ? time : space;
      inner = InvertBlocks(time_is_larger() ? GetSpectrum(resources_, space, "points")
                                            : GetSpectrum(resources_, time, "times"),
                           {.is_time = time_is_larger(),
                            .size = large.model().size(),
                            .trace = large.Diagonal().cwiseAbs().sum(),
                            .invert = [&](double shift) { return InvertShifted(large, shift); }},
                           product);
    }
    plan.typical_eigenvalue = system_->outer_variance() * inner.typical_eigenvalue;
    plan.row_norm = system_->outer_variance() * inner.row_norm;
    CheckedInverse checked = {system_->Surround(std::move(inner.inverse))};
    if (plan.direct) {
      checked.log_determinant = inner.log_determinant + system_->outer_log_determinant();
      // To first order, a change δ in the noise adds Σ δᵢ (A⁻¹)ᵢᵢ.
      checked.log_determinant_error =
          inner.log_determinant_error +
          inner.noise_sensitivity * system_->mismatch() * static_cast<double>(model_.size());
    }
    return checked;
  }

 private:
  bool time_is_larger() const { return factors_.time->size() > factors_.space->size(); }
  bool is_separable() const {
    return system_->mismatch() <= std::max(kMismatchShare * options_.tolerance, 1e-14);
  }

  Vector DiagonalOf(const Prior& factor) const {
    return OverallVariance(factor) *
           WeightedFactor(resources_, factor, Vector::Ones(factor.size())).Diagonal();
  }

  [[noreturn]] void RefuseDirect() const {
    const std::string cause =
        is_separable()
            ? fmt::format("the eigenvalues of its factors serve up to {} times and {} points",
                          kLargestDense, kLargestDense)
            : "the eigenvalues of its factors serve only if the noise is one number and the scale "
              "is separable, a value per time times a value per point";
    Fail(ErrorCode::kInvalidArgument,
         "{} for {} times by {} points; {}, and a dense factorization, which would take {}, serves "
         "up to {} unknowns. {}",
         options_.log_determinant ? "log_determinant: no log-determinant" : "solver: direct",
         factors_.time->size(), factors_.space->size(), cause,
         FormatBytes(InverseBytes(Inverse::kDense, model_.size(), 0)), kLargestDense,
         options_.log_determinant ? "The system can still be solved without it"
                                  : "Use the solver auto or iterative");
  }

  Resources& resources_;
  const Prior& model_;
  const SpaceTime& factors_;
  const SolveOptions& options_;
  bool wants_direct_;
  std::optional<SeparableSystem> system_;
};

}  // namespace

Solution SolveSpaceTime(SystemParts& system, ConstMatrixRef rhs, const SolveOptions& options) {
  system.UseFormat(options.method);
  Resources& resources = system.resources();
  const SolveProblem& problem = system.problem();
  const PriorParts& prior = system.prior();
  const Prior& model = prior.model();
  SolvePlan plan = PlanSolve(problem, model.size(), rhs.cols(), options);
  if (model.scale) CheckScale(problem.scale, model.size());
  const auto size = static_cast<double>(model.size());
  // A preconditioner takes three more copies of the right-hand sides.
  const auto room =
      resources.Reserve(fmt::format("model: {} unknowns to solve", model.size()),
                        8 * size * (kSystemArrays + 3 * static_cast<double>(rhs.cols())));

  const SpaceTimeSolver solver(resources, prior, problem, options);
  solver.Choose(plan);
  bool by_gmres = false;
  if (plan.inverse == Inverse::kSpectral || plan.inverse == Inverse::kBlockwise) {
    CheckedInverse inverse = solver.Invert(plan);
    by_gmres = !plan.direct && (!inverse.inverse->is_definite() ||
                                problem.noise.Variances(model.size()).minCoeff() < 0);
    system.UseProductInverse(std::move(inverse));
  }
  const auto basis_room =
      resources.Reserve(fmt::format("model: {} unknowns to iterate on", model.size()),
                        by_gmres ? GmresBytes(model.size(), rhs.cols()) : 0);
  return RefineSolve(system, plan, rhs, options);
}

}  // namespace hcov

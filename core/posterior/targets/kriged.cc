#include <fmt/format.h>

#include "core/base/error.h"
#include "core/digest/sha256.h"
#include "core/geometry/polynomials.h"
#include "core/kernel/same_place.h"
#include "core/model/keys.h"
#include "core/model/one_kernel.h"
#include "core/model/variables.h"
#include "core/operator/build.h"
#include "core/plan/costs.h"
#include "core/plan/routes.h"
#include "core/posterior/diagnostics.h"
#include "core/posterior/kriging/joint.h"
#include "core/posterior/kriging/observed_sites.h"
#include "core/posterior/kriging/shared_drift.h"
#include "core/posterior/targets/targets.h"

namespace hcov {
namespace {

Lease ReserveWorkspace(const Resources& resources, const Prior& model, const Survey& survey,
                       bool variance) {
  const Array& sites = std::get<Sites>(survey.measurement).points;
  const auto& [degree, table, parts] = survey.drift;
  const Index variables = std::ssize(VariablesOf(model));
  Index terms = table ? table->columns
                      : std::max<Index>(variables, 1) * PolynomialTerms(sites.columns, degree);
  for (const Trend::OfPart& own : parts)
    terms += own.table ? own.table->columns : PolynomialTerms(sites.columns, own.degree);
  return resources.Reserve(fmt::format("sites: {} for {} targets", sites.rows, model.size()),
                           Kriging::WorkspaceBytes(model.size(), sites.rows, terms, variance,
                                                   resources.context().memory_limit) +
                               (survey.noise.array ? 3 * survey.noise.array->bytes() : 0));
}

// The entries of the sites are those of a solve. Each answer refines them for itself.
class Kriged final : public Targets {
 public:
  Kriged(Resources& resources, const Prior& model, const Survey& survey, const Indices& present,
         const Wanted& wanted, Index aggregates)
      : resources_(resources),
        room_(ReserveWorkspace(resources, model, survey, wanted.variance)),
        survey_(survey),
        present_(present),
        wanted_(wanted),
        right_hand_sides_(1 + wanted.draws.count + aggregates),
        observed_(resources, model, survey, present),
        wanted_at_(Paired(resources, model)),
        targets_(resources, wanted_at_.model),
        sites_(resources, observed_.model),
        site_points_(Either(MergeSamePlaces(*sites_.GetPoints().value, kernel()), sites_)),
        target_points_(
            Either(MoveToSamePlaces(*targets_.GetPoints().value, *site_points_.value, kernel()),
                   targets_)),
        parts_(sites_, observed_.noise, site_points_),
        problem_{parts_.problem(), target_points_.value.get(), targets_.Scale(), MakeDrift(),
                 std::max<Index>(std::ssize(VariablesOf(model)), 1)},
        options_{wanted_at_.model.method,       wanted.solver, model.tolerance, false,
                 std::ssize(VarianceTargets()), true} {
    if (wanted_at_.model.scale) CheckScale(problem_.target_scale, model.size());
  }

  Key key() const override {
    return MakeKey("kriging", parts_.key(), MethodName(options_.method),
                   static_cast<int>(options_.solver), wanted_.variance);
  }

  void RequireVarianceIsDefined() const override { CheckVarianceIsDefined(problem_); }

  Refinement Plan() const override { return {.goal = options_.tolerance, .most_attempts = 1}; }

  Attempt Prepare(double /*operator_tolerance*/) override {
    resources_.CheckOnce(MakeKey("sites differ", parts_.key()),
                         [&] { CheckSitesDiffer(problem_, present_); });
    std::optional<SolvePlan>& plan = plan_;
    if (FactorsWhole(problem_, options_)) {
      parts_.UseFormat(Method::kDense);
    } else {
      CheckSitesVary(problem_, present_);
      plan = parts_.Plan(right_hand_sides_, options_);
      const bool cached = options_.solver == Solver::kAuto && parts_.UseCachedFactorization(*plan);
      direct_ = plan->direct || cached;
    }
    if (resources_.explains()) throw Explained(Describe(plan));
    kriging_ =
        std::make_unique<Kriging>(problem_, parts_, plan, options_.tolerance, wanted_.variance);
    return {};
  }

  PosteriorMean Mean(const Observations& data, double tolerance) override {
    PosteriorMean mean = kriging_->Mean(InnovationOf(data), wanted_at_.In(data.prior_mean()),
                                        tolerance, resources_.context(), observed_.units);
    mean.mean = wanted_at_.Out(mean.mean);
    if (direct_) mean.iterations = 0;
    return mean;
  }

  // It is kept in memory only, since targets seldom last.
  Cached<PosteriorVariance> Variance() override {
    return resources_.Derive<PosteriorVariance>(
        MakeKey("of variables", VarianceKey(),
                fmt::format("{}", fmt::join(wanted_.variance_of, "/"))),
        [&] {
          PosteriorVariance result = wanted_.variance_of.empty()
                                         ? kriging_->Variance(resources_.context())
                                         : VarianceOfSome();
          result.variance = wanted_at_.Out(wanted_at_.Out(result.variance));
          return Hold(Share(std::move(result)));
        });
  }

  Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) override {
    const std::string detail = fmt::format("{} sites", problem_.site_count());
    return aggregates.GetUncertainty(
        VarianceKey(), parts_.prior().Describe("", detail, options_.tolerance), [&] {
          return KrigeAggregates(resources_, {targets_.model(), observed_.model}, problem_,
                                 *kriging_, aggregates, wanted_at_.units);
        });
  }

  Samples Draw(const Draws& draws, const Vector& mean) override {
    Samples samples = KrigeDraws(resources_, {targets_.model(), observed_.model}, problem_,
                                 *kriging_, observed_.noise, draws, wanted_at_.In(mean));
    samples.values = wanted_at_.Out(std::move(samples.values));
    return samples;
  }

  Diagnostics Diagnose(const Observations& data, const Wanted& wanted) override {
    Diagnostics result =
        DiagnoseSites(resources_, observed_.model, observed_.noise, problem_.drift.at_sites,
                      problem_.drift.to_user, InnovationOf(data), wanted);
    if (wanted.weights) {
      const Vector own = std::exchange(result.weights, Vector::Zero(data.values().size()));
      result.weights(present_) = observed_.In(own);
    }
    if (result.log_likelihood && observed_.units.size() > 0) {
      // The density of the contrasts, whose basis is orthonormal in the user's units.
      *result.log_likelihood -=
          observed_.units.array().log().sum() + Drift::Table(observed_.Out(problem_.drift.at_sites))
                                                    .to_user()
                                                    .diagonal()
                                                    .array()
                                                    .log()
                                                    .sum();
    }
    return result;
  }

  Summary Summarize() const override {
    return {parts_.prior().method(), kriging_->bytes(),
            direct_ || (wanted_.variance && kriging_->is_factored()), problem_.drift.names};
  }

 private:
  const Kernel& kernel() const { return targets_.model().field()->kernel; }

  Vector InnovationOf(const Observations& data) const {
    Vector innovation = data.values()(present_);
    if (observed_.prior_mean.size() > 0) {
      innovation -= observed_.prior_mean;
    } else if (data.prior_mean().size() > 0) {
      innovation.array() -= data.prior_mean()[0];
    }
    RequireIn("observations", innovation.allFinite(),
              "they overflow once the prior mean is taken off; rescale both");
    return observed_.In(innovation);
  }

  Indices VarianceTargets() const {
    if (wanted_.variance_of.empty())
      return AllIndices(wanted_.variance ? targets_.model().size() : 0);
    return UnknownsOf(targets_.model(), wanted_.variance_of);
  }

  PosteriorVariance VarianceOfSome() {
    const Indices some = VarianceTargets();
    const Points points = problem_.targets->Some(some);
    KrigingProblem fewer = {problem_.sites, &points, problem_.target_scale(some), problem_.drift};
    fewer.drift.at_targets = problem_.drift.at_targets(some, Eigen::all);
    PosteriorVariance result =
        Kriging(fewer, parts_, plan_, options_.tolerance, true).Variance(resources_.context());
    const Vector own = std::exchange(result.variance, Vector::Zero(problem_.targets->size()));
    result.variance(some) = own;
    return result;
  }

  Route Describe(const std::optional<SolvePlan>& plan) const {
    const Layout sites(*site_points_.value, kernel());
    const auto targets = static_cast<double>(problem_.targets->size());
    const Cost whole = CostOfDenseFactor(sites.size) +
                       Cost{wanted_.variance ? 2 * targets * sites.size * sites.size : 0, 0};
    Route route =
        plan ? Route{DescribePlan(*plan), plan->cost} : Route{"a dense factorization", whole};
    const bool is_local = wanted_.variance && plan && plan->inverse == Inverse::kInverseCholesky;
    if (is_local) route.description += ", and the variance from the data near each target";
    // The products with the targets' covariance: for the mean, and again for the variance.
    Layout joined = sites;
    joined.size += targets;
    const OperatorCost cross = CostOfOperator(joined, Method::kH2, options_.tolerance / 1000);
    const double columns = static_cast<double>(right_hand_sides_) + (is_local ? 14 : 2);
    route.cost.flops +=
        (wanted_.variance ? 2 : 1) * std::min(cross.build.flops + cross.Products(1, columns),
                                              DirectSumFlops(sites, targets * sites.size, columns));
    route.cost.bytes += Kriging::WorkspaceBytes(problem_.targets->size(), problem_.site_count(),
                                                problem_.drift.terms(), wanted_.variance, 0);
    return route;
  }

  static Cached<Points> Either(std::optional<Points> moved, const PriorSource& own) {
    return moved ? Hold(Share(std::move(*moved))) : own.GetPoints();
  }

  SharedDrift MakeDrift() const {
    SharedDrift drift = DriftOf(survey_.drift, targets_.model(), *target_points_.value,
                                *site_points_.value, observed_.drift);
    if (observed_.units.size() == 0 || drift.terms() == 0) return drift;
    SharedDrift in_units =
        TableDrift(observed_.In(drift.at_sites), wanted_at_.In(drift.at_targets));
    return {std::move(in_units.at_sites), std::move(in_units.at_targets),
            drift.to_user * in_units.to_user, drift.names};
  }

  // Names all but the data.
  Key VarianceKey() const {
    const auto& [points, scale, drift, prior_mean, zones, lengths, angles] =
        std::get<Sites>(survey_.measurement);
    const Vector& deviations = targets_.model().field()->levels.deviations;
    return MakeKey("kriging variance", kriging_->key(), targets_.matrix_key(),
                   AsBytes(deviations.data(), deviations.size()), KeyOf(resources_, survey_.drift),
                   KeyOf(resources_, drift), MethodName(options_.method), options_.tolerance);
  }

  Resources& resources_;
  const Lease room_;
  const Survey& survey_;
  const Indices& present_;
  const Wanted& wanted_;
  const Index right_hand_sides_;
  const ObservedSites observed_;
  const UnitPrior wanted_at_;
  const PriorSource targets_;
  const PriorSource sites_;
  const Cached<Points> site_points_;
  const Cached<Points> target_points_;
  SystemParts parts_;
  const KrigingProblem problem_;
  const SolveOptions options_;
  std::optional<SolvePlan> plan_;
  std::unique_ptr<Kriging> kriging_;
  bool direct_ = true;
};

}  // namespace

std::unique_ptr<Targets> KrigedPoints(Resources& resources, const Prior& prior,
                                      const Survey& survey, const Indices& present,
                                      const Wanted& wanted, Index aggregates) {
  return std::make_unique<Kriged>(resources, prior, survey, present, wanted, aggregates);
}

}  // namespace hcov

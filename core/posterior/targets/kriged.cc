#include "core/base/error.h"
#include "core/geometry/polynomials.h"
#include "core/kernel/same_place.h"
#include "core/model/keys.h"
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
  const Index terms = table ? table->columns : PolynomialTerms(sites.columns, degree);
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
        targets_(resources, model),
        sites_(resources, observed_.model),
        site_points_(Either(MergeSamePlaces(*sites_.GetPoints().value, kernel()), sites_)),
        target_points_(
            Either(MoveToSamePlaces(*targets_.GetPoints().value, *site_points_.value, kernel()),
                   targets_)),
        parts_(sites_, observed_.noise, site_points_),
        problem_{parts_.problem(), target_points_.value.get(), targets_.Scale(), MakeDrift()},
        options_{
            model.method, wanted.solver, model.tolerance, false, wanted.variance ? model.size() : 0,
            true} {
    if (model.scale) CheckScale(problem_.target_scale, model.size());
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
    std::optional<SolvePlan> plan;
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
    PosteriorMean mean =
        kriging_->Mean(InnovationOf(data), data.prior_mean(), tolerance, resources_.context());
    if (direct_) mean.iterations = 0;
    return mean;
  }

  // It is kept in memory only, since targets seldom last.
  Cached<PosteriorVariance> Variance() override {
    return resources_.Derive<PosteriorVariance>(
        VarianceKey(), [&] { return Hold(Share(kriging_->Variance(resources_.context()))); });
  }

  Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) override {
    const std::string detail = fmt::format("{} sites", problem_.site_count());
    return aggregates.GetUncertainty(
        VarianceKey(), parts_.prior().Describe("", detail, options_.tolerance), [&] {
          return KrigeAggregates(resources_, targets_.model(), problem_, *kriging_, aggregates);
        });
  }

  Samples Draw(const Draws& draws, const Vector& mean) override {
    return KrigeDraws(resources_, targets_.model(), problem_, *kriging_, observed_.noise, draws,
                      mean);
  }

  Diagnostics Diagnose(const Observations& data, const Wanted& wanted) override {
    Diagnostics result =
        DiagnoseSites(resources_, observed_.model, observed_.noise, problem_.drift.at_sites,
                      problem_.drift.to_user, InnovationOf(data), wanted);
    if (wanted.weights) {
      const Vector own = std::exchange(result.weights, Vector::Zero(data.values().size()));
      result.weights(present_) = own;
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
    return innovation;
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
    const auto& [degree, table, parts] = survey_.drift;
    if (!table) return PolynomialDrift(*site_points_.value, *target_points_.value, degree);
    Matrix storage;
    return TableDrift(observed_.drift, table->AsMatrix(storage));
  }

  // Names all but the data.
  Key VarianceKey() const {
    const auto& [points, scale, drift, prior_mean] = std::get<Sites>(survey_.measurement);
    return MakeKey("kriging variance", kriging_->key(), targets_.matrix_key(),
                   KeyOf(resources_, survey_.drift), KeyOf(resources_, drift),
                   MethodName(options_.method), options_.tolerance);
  }

  Resources& resources_;
  const Lease room_;
  const Survey& survey_;
  const Indices& present_;
  const Wanted& wanted_;
  const Index right_hand_sides_;
  const ObservedSites observed_;
  const PriorSource targets_;
  const PriorSource sites_;
  const Cached<Points> site_points_;
  const Cached<Points> target_points_;
  SystemParts parts_;
  const KrigingProblem problem_;
  const SolveOptions options_;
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

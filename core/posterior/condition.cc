#include "core/posterior/condition.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/dense_fallback.h"
#include "core/model/fields.h"
#include "core/model/noise.h"
#include "core/model/one_kernel.h"
#include "core/model/parts.h"
#include "core/model/prior_costs.h"
#include "core/model/variables.h"
#include "core/plan/inversion.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/posterior/at_sites.h"
#include "core/posterior/sharing.h"
#include "core/posterior/targets/unknowns.h"

namespace hcov {
namespace {

// It takes 80,000 draws.
constexpr double kLeastSamplingError = 0.005;
constexpr Index kSolvesOfSequel = 1000;

bool NeedsVariance(const Wanted& wanted) {
  return wanted.variance || wanted.draws.count > 0 || wanted.aggregates.has_value() ||
         wanted.log_likelihood || wanted.drift_covariance;
}

// An answer from one system, as far as it has been computed.
struct Progress {
  PosteriorMean mean = {.mean = {}, .error_estimate = 0};
  AggregateEstimate aggregates = {};
  Cached<PosteriorVariance> variance = {};
  Samples samples = {};
  Diagnostics diagnostics = {};
  bool is_complete = false;

  // What a tighter operator could lower.
  double Error(double tolerance) const {
    return std::max({mean.error_estimate, aggregates.Error(mean.error_estimate),
                     variance ? variance->ErrorAt(tolerance) : 0, samples.gain_error,
                     diagnostics.error_estimate});
  }
};

// Chooses the targets and the solver for a checked request.
class Conditioning {
 public:
  Conditioning(Resources& resources, const Survey& survey, const Observations& data,
               const Wanted& wanted, const AggregateParts* aggregates, const Sequel& sequel)
      : resources_(resources),
        survey_(survey),
        data_(data),
        wanted_(wanted),
        aggregates_(aggregates),
        sequel_(sequel) {}

  Answer Run(const Prior& model) const {
    const Index totals = aggregates_ != nullptr ? aggregates_->matrix().rows() : 0;
    if (std::holds_alternative<Sites>(survey_.measurement)) {
      return On(*KrigedPoints(resources_, model, survey_, data_.present(), wanted_, totals));
    }
    const InversionShape shape = ShapeOf(model, totals);
    const std::vector<InversionRoute> routes = PlanInversion(shape, wanted_.solver, resources_);
    if (resources_.explains()) {
      if (routes[0] == InversionRoute::kFactored)
        RequireSystemFits(resources_, shape.observations, shape.unknowns);
      throw Explained(DescribeRoute(routes[0], shape));
    }
    const std::vector<std::string> warnings = resources_.report().warnings;
    for (const InversionRoute route : std::span(routes).first(routes.size() - 1)) {
      try {
        Answer answer = Take(route, model, shape);
        // Only a reduction has a rounding of its own, which another route may be free of.
        const bool may_gain =
            route == InversionRoute::kReduced && shape.observations <= kLargestDenseAfterAMiss;
        if (!may_gain || resources_.report().error_estimate <= model.tolerance) return answer;
      } catch (const Error& error) {
        if (error.code() != ErrorCode::kNumerical) throw;
      }
      resources_.SetWarnings(warnings);
    }
    return Take(routes.back(), model, shape);
  }

  // Empty if the shared work does not give the tolerance.
  std::optional<Answer> TryWith(const Prior& model, const SharedWork& shared) const {
    const std::vector<std::string> warnings = resources_.report().warnings;
    try {
      Answer answer = Factor(model, &shared);
      if (resources_.report().error_estimate <= model.tolerance) return answer;
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical) throw;
    }
    resources_.SetWarnings(warnings);
    return std::nullopt;
  }

 private:
  static bool MayProjectDensely(const Prior& model) {
    return model.method == Method::kAuto && model.field() != nullptr &&
           model.size() > kLargestDenseOperator && model.size() <= kLargestPlannedDense;
  }

  InversionShape ShapeOf(const Prior& model, Index totals) const {
    const NoiseModel& noise = survey_.noise;
    const bool has_noise = noise.array || noise.constant > 0 || noise.covariance;
    const auto has_factors = [](const Member& leaf) { return leaf.prior.factors() != nullptr; };
    InversionShape shape = {
        .observations = RowsOf(survey_.measurement, model),
        .unknowns = model.size(),
        .has_cheap_noise = has_noise && !noise.is_matrix(),
        .is_space_time = std::ranges::any_of(LeavesOf(model), has_factors),
        .solves = sequel_ ? kSolvesOfSequel : 1 + totals + 2 * wanted_.draws.count,
        .variance = wanted_.variance,
        .sampling_error = HasPriorVariance(model) ? wanted_.sampling_error : 0,
        .log_likelihood = wanted_.log_likelihood};
    if (shape.observations <= kLeastRowsReduced && !MayProjectDensely(model) &&
        !resources_.explains()) {
      return shape;
    }
    shape.entries = EntriesOf(survey_.measurement, model);
    const PriorParts plain(resources_, model, 0);
    const PriorParts projecting(resources_, model, SparseRowsOf(survey_.measurement, model));
    shape.products = CostOfPrior(plain, model.tolerance / 1000);
    shape.projections = CostOfPrior(projecting, model.tolerance / 1000);
    shape.projects_by_products = !shape.is_space_time && projecting.method() != Method::kH2;
    shape.sums_entries = !shape.is_space_time && projecting.method() == Method::kDense;
    if (MayProjectDensely(model) && !projecting.is_exact()) {
      InversionShape dense = shape;
      dense.sums_entries = true;
      dense.projections = CostOfPrior(PriorParts(plain, 0, Method::kDense), model.tolerance);
      if (IsSparse(shape.entries, shape.observations, shape.unknowns) &&
          ProjectsQuicker(dense, shape)) {
        shape = dense;
      }
    }
    if (shape.has_cheap_noise && shape.observations > kLeastRowsReduced) {
      const SurveyParts survey(resources_, plain, survey_);
      shape.touched = CountTouched(survey);
      shape.is_correlated =
          noise.covariance && shape.touched > 0 && survey.GetNoise()->is_correlated();
    }
    return shape;
  }

  // 0 if the noise is correlated and not sparse, some observation has none, or they are too few to
  // tell the drift from the field.
  Index CountTouched(const SurveyParts& survey) const {
    return resources_.Remember(MakeKey("touched", survey.KeyWith(data_.present())), [&]() -> Index {
      const Indices& present = data_.present();
      const Cached<Noise> noise = survey.GetNoise();
      const Vector variances = noise->Variances(survey.rows())(present);
      if (present.empty() || !(variances.minCoeff() > 0)) return 0;
      if (noise->is_correlated() && !IsExplicit(survey_.noise)) return 0;
      const Cached<MeasurementMatrix> h = survey.GetMeasurement();
      std::vector<bool> is_touched(h->cols());
      for (const Index row : present)
        h->ForEachIn(row, [&](Index i, double value) {
          if (value != 0) is_touched[i] = true;
        });
      const Index touched = std::ranges::count(is_touched, true);
      return touched > survey.MakeDrift().terms() && std::ssize(present) > touched ? touched : 0;
    });
  }

  Answer Take(InversionRoute route, const Prior& model, const InversionShape& shape) const {
    if (route == InversionRoute::kFactored) return Factor(model, nullptr, shape.sums_entries);
    // T is triangular, and has entries for the touched unknowns alone.
    const bool is_sparse = route == InversionRoute::kReduced && 4 * shape.touched < shape.unknowns;
    const PriorParts prior(resources_, model, is_sparse ? shape.touched : 0);
    const SurveyParts survey(resources_, prior, survey_);
    if (route == InversionRoute::kIterated)
      return On(*IteratedUnknowns(prior, survey, data_.present(), wanted_.sampling_error));
    return On(*ReducedUnknowns(prior, survey, data_.present(), survey_.drift, shape.touched));
  }

  Answer Factor(const Prior& model, const SharedWork* shared, bool densely = false) const {
    const Index rows = RowsOf(survey_.measurement, model);
    RequireSystemFits(resources_, rows, model.size());
    const PriorParts prior(PriorSource(resources_, model), SparseRowsOf(survey_.measurement, model),
                           densely ? Method::kDense : model.method);
    const SurveyParts survey(resources_, prior, survey_);
    return On(*FactoredUnknowns(prior, survey, data_.present(), shared));
  }

  Answer On(Targets& targets) const {
    if (NeedsVariance(wanted_) || sequel_) targets.RequireVarianceIsDefined();
    Answer answer =
        ConditionTargets(resources_, targets, targets.Plan(), data_, wanted_, aggregates_);
    if (sequel_) sequel_(dynamic_cast<Unknowns&>(targets));
    return answer;
  }

  Resources& resources_;
  const Survey& survey_;
  const Observations& data_;
  const Wanted& wanted_;
  const AggregateParts* aggregates_;
  const Sequel& sequel_;
};

// Kriging has faster ways than an inversion, for one kernel and noise that is independent or small.
bool SuitsKriging(const Resources& resources, const Prior& model, const Survey& survey,
                  const Data& data) {
  const auto* sites = std::get_if<Sites>(&survey.measurement);
  if (sites == nullptr || !data.observations) return false;
  if (survey.noise.covariance && sites->points.rows > kMostSitesFactoredWhole) return false;
  if (model.parts() == nullptr && model.factors() == nullptr) return true;
  return (!sites->scale || sites->scale->columns == 1) && AsOneKernel(Paired(resources, model));
}

// Routes other than kriging give the variance of every variable.
void LimitVariance(const Prior& model, const Wanted& wanted, Answer& answer) {
  if (wanted.variance_of.empty() || !answer.variance) return;
  const Indices unknowns = UnknownsOf(model, wanted.variance_of);
  PosteriorVariance limited = *answer.variance;
  limited.variance.setConstant(std::nan(""));
  limited.variance(unknowns) = answer.variance->variance(unknowns);
  answer.variance = Share(std::move(limited));
}

void CheckRequest(const Prior& model, const Survey& survey, const Data& data,
                  const Wanted& wanted) {
  const bool is_kriging = std::holds_alternative<Sites>(survey.measurement);
  if (!is_kriging) CheckLinearSurvey(survey, model);
  CheckSurvey(survey, data, model);
  RequireIn("observations",
            data.observations || !(is_kriging || wanted.draws.count > 0 || wanted.aggregates ||
                                   wanted.has_diagnostics()),
            "not given; only the variance of an inversion does without them");
  for (const std::string& name : wanted.variance_of) FindVariable("variance", model, name);
  if (wanted.drift_covariance) RequireOrdinary(model, "the drift's covariance needs");
  RequireIn("solver", wanted.solver != Solver::kIterative || !wanted.log_likelihood,
            "iterative; a log-likelihood needs the solver direct or auto");
  const double sampling = wanted.sampling_error;
  RequireIn("sampling_error", sampling == 0 || (sampling >= kLeastSamplingError && sampling < 1),
            "{}; it must be from {} to below 1, or 0 for an exact variance", sampling,
            kLeastSamplingError);
  RequireIn("sampling_error", sampling == 0 || (wanted.variance && !is_kriging),
            "given; it is for the variance of an inversion, so ask for that too");
  RequireIn("solver",
            wanted.solver != Solver::kIterative || !wanted.variance ||
                (sampling > 0 && HasPriorVariance(model)),
            "iterative; it gives no variance, so ask for the mean alone or use the direct solver{}",
            is_kriging || !HasPriorVariance(model) ? "" : ", or allow a sampling error");
}

}  // namespace

void RequireSystemFits(const Resources& resources, Index observations, Index unknowns) {
  RequireCountFits(
      resources,
      DescribeSystem(observations, unknowns) +
          " by the direct solver, which only a variance or a likelihood needs",
      observations, "observations", [&](Index fewer) { return SystemBytes(fewer, unknowns); },
      "the mean, totals and a variance with a sampling error need far less");
}

Answer ConditionTargets(Resources& resources, Targets& targets, const Refinement& refinement,
                        const Observations& data, const Wanted& wanted,
                        const AggregateParts* aggregates) {
  const double tolerance = refinement.goal;
  Progress done;
  const auto complete = [&] {
    if (std::exchange(done.is_complete, true)) return;
    if (aggregates != nullptr) {
      done.aggregates = aggregates->Estimate(done.mean.mean, targets.Uncertainty(*aggregates));
      const double within = done.aggregates.FieldTolerance(tolerance);
      if (within < std::min(done.mean.error_estimate, tolerance)) {
        done.mean = targets.Mean(data, within);
        done.aggregates = aggregates->Estimate(done.mean.mean, done.aggregates.uncertainty);
      }
    }
    if (wanted.variance) done.variance = targets.Variance();
    if (wanted.draws.count > 0) done.samples = targets.Draw(wanted.draws, done.mean.mean);
    if (wanted.has_diagnostics()) done.diagnostics = targets.Diagnose(data, wanted);
  };
  const bool only_prepares = !data.has_values() && !wanted.variance;
  const auto attempt = [&](double operator_tolerance) {
    done = {};
    Attempt result = targets.Prepare(operator_tolerance);
    if (only_prepares) return result;
    if (data.has_values()) done.mean = targets.Mean(data, tolerance);
    // The rest costs far more than the mean, so it waits for a mean that passes.
    if (done.Error(tolerance) <= tolerance) complete();
    result.error = done.Error(tolerance);
    result.is_partial = !done.is_complete && (NeedsVariance(wanted) || wanted.weights);
    return result;
  };
  double error = 0;
  resources.RunInTurn(MakeKey("answer", targets.key(), tolerance, data.has_values(),
                              wanted.variance, wanted.draws.count > 0, aggregates != nullptr),
                      [&] {
                        error = Refine(refinement, attempt);
                        complete();
                      });
  if (!only_prepares) error = std::max(done.Error(tolerance), done.samples.sampler_error);

  Targets::Summary summary = targets.Summarize();
  Answer answer = {.mean = std::move(done.mean),
                   .drift_names = std::move(summary.drift_names),
                   .variance = done.variance.value,
                   .draws = std::move(done.samples.values),
                   .aggregate_means = std::move(done.aggregates.mean),
                   .aggregates = done.aggregates.uncertainty.value,
                   .direct = summary.direct,
                   .diagnostics = std::move(done.diagnostics)};
  if (data.has_values() && (wanted.variance || aggregates != nullptr)) {
    answer.signal_degrees_of_freedom = targets.SignalDegreesOfFreedom();
  }
  RequireFiniteResult(answer.mean.drift);
  RequireFiniteResult(answer.draws);
  resources.Conclude(
      summary.method,
      summary.bytes + done.variance.bytes + done.samples.bytes + done.aggregates.uncertainty.bytes,
      error, tolerance);
  return answer;
}

// NOLINTNEXTLINE(misc-no-recursion): sites become unknowns only once.
Answer Condition(Resources& resources, const Prior& prior, const Survey& survey, const Data& data,
                 const Wanted& wanted, const SharedWork* shared, const Sequel& sequel) {
  const Prior model = Checked(prior, kInferenceTolerance);
  if (shared == nullptr && HasSites(survey.measurement)) {
    if (!SuitsKriging(resources, model, survey, data)) {
      return ConditionWithSites(resources, model,
                                {AsJoint(survey.measurement), survey.noise, survey.drift}, data,
                                wanted);
    }
  }
  CheckRequest(model, survey, data, wanted);
  CheckDraws(resources, model, wanted.draws);
  const Index rows = RowsOf(survey.measurement, model);
  std::optional<AggregateParts> aggregates;
  if (wanted.aggregates) aggregates.emplace(resources, model, *wanted.aggregates, rows);
  const Observations observations(resources, data, rows, model);
  const Conditioning conditioning(resources, survey, observations, wanted,
                                  aggregates ? &*aggregates : nullptr, sequel);
  if (shared != nullptr) {
    CheckSharedWork(*shared, rows, model);
    if (auto answer = conditioning.TryWith(model, *shared)) return std::move(*answer);
  }
  Answer answer;
  WithDenseFallback(resources, model,
                    std::holds_alternative<Sites>(survey.measurement) ? rows : model.size(),
                    [&](const Prior& tried) { answer = conditioning.Run(tried); });
  LimitVariance(model, wanted, answer);
  return answer;
}

}  // namespace hcov

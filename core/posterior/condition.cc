#include "core/posterior/condition.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/dense_fallback.h"
#include "core/plan/routes.h"
#include "core/posterior/sharing.h"

namespace hcov {
namespace {

bool NeedsVariance(const Wanted& wanted) {
  return wanted.variance || wanted.draws.count > 0 || wanted.aggregates.has_value();
}

// An answer from one system, as far as it has been computed.
struct Progress {
  PosteriorMean mean = {.mean = {}, .error_estimate = 0};
  AggregateEstimate aggregates = {};
  Cached<PosteriorVariance> variance = {};
  Samples samples = {};
  bool is_complete = false;

  // What a tighter operator could lower.
  double Error(double tolerance) const {
    return std::max({mean.error_estimate, aggregates.Error(mean.error_estimate),
                     variance ? variance->ErrorAt(tolerance) : 0, samples.gain_error});
  }
};

// Chooses the targets and the solver for a checked request.
class Conditioning {
 public:
  Conditioning(Resources& resources, const Survey& survey, const Observations& data,
               const Wanted& wanted, const AggregateParts* aggregates)
      : resources_(resources),
        survey_(survey),
        data_(data),
        wanted_(wanted),
        aggregates_(aggregates) {}

  Answer Run(const Prior& model) const {
    const Index totals = aggregates_ != nullptr ? aggregates_->matrix().rows() : 0;
    if (std::holds_alternative<Sites>(survey_.measurement)) {
      return On(*KrigedPoints(resources_, model, survey_, data_.present(), wanted_, totals));
    }
    const Index rows = RowsOf(survey_.measurement, model);
    const Values& noise = survey_.noise;
    const InversionShape shape = {rows, model.size(), totals, model.factors() != nullptr,
                                  (noise.array || noise.constant > 0) && !noise.is_matrix()};
    const bool chooses = wanted_.solver == Solver::kAuto && !wanted_.variance;
    if (wanted_.solver == Solver::kIterative || (chooses && PrefersIteration(shape, resources_))) {
      try {
        const PriorParts prior(resources_, model, 0);
        return On(
            *IteratedUnknowns(prior, SurveyParts(resources_, prior, survey_), data_.present()));
      } catch (const Error& error) {
        // What defeats the iteration may still factor.
        if (!chooses || error.code() != ErrorCode::kNumerical ||
            !resources_.Fits(SystemBytes(rows, model.size()))) {
          throw;
        }
      }
    }
    return Factor(model, nullptr);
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
  Answer Factor(const Prior& model, const SharedWork* shared) const {
    const Index rows = RowsOf(survey_.measurement, model);
    RequireSystemFits(resources_, rows, model.size());
    const PriorParts prior(resources_, model, rows);
    const SurveyParts survey(resources_, prior, survey_);
    return On(*FactoredUnknowns(prior, survey, data_.present(), shared));
  }

  Answer On(Targets& targets) const {
    if (NeedsVariance(wanted_)) targets.RequireVarianceIsDefined();
    return ConditionTargets(resources_, targets, targets.Plan(), data_, wanted_, aggregates_);
  }

  Resources& resources_;
  const Survey& survey_;
  const Observations& data_;
  const Wanted& wanted_;
  const AggregateParts* aggregates_;
};

void CheckRequest(const Prior& model, const Survey& survey, const Data& data,
                  const Wanted& wanted) {
  const bool is_kriging = std::holds_alternative<Sites>(survey.measurement);
  if (!is_kriging) CheckLinearSurvey(survey, model);
  CheckSurvey(survey, data, model);
  RequireIn("observations",
            data.observations || !(is_kriging || wanted.draws.count > 0 || wanted.aggregates),
            "not given; only the variance of an inversion does without them");
  RequireIn("solver", wanted.solver != Solver::kIterative || !wanted.variance,
            "iterative; it gives no variance, so ask for the mean alone or use the direct solver");
}

}  // namespace

void RequireSystemFits(const Resources& resources, Index observations, Index unknowns) {
  resources.RequireFits(DescribeSystem(observations, unknowns) +
                            " by the direct solver, which only a variance needs,",
                        SystemBytes(observations, unknowns));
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
    result.is_partial = !done.is_complete && NeedsVariance(wanted);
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
                   .direct = summary.direct};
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

Answer Condition(Resources& resources, const Prior& prior, const Survey& survey, const Data& data,
                 const Wanted& wanted, const SharedWork* shared) {
  const Prior model = Checked(prior, kInferenceTolerance);
  CheckRequest(model, survey, data, wanted);
  CheckDraws(resources, model, wanted.draws);
  const Index rows = RowsOf(survey.measurement, model);
  std::optional<AggregateParts> aggregates;
  if (wanted.aggregates) aggregates.emplace(resources, model, *wanted.aggregates, rows);
  const Observations observations(resources, data, rows, model.size());
  const Conditioning conditioning(resources, survey, observations, wanted,
                                  aggregates ? &*aggregates : nullptr);
  if (shared != nullptr) {
    CheckSharedWork(*shared, rows, model);
    if (auto answer = conditioning.TryWith(model, *shared)) return std::move(*answer);
  }
  Answer answer;
  WithDenseFallback(resources, model,
                    std::holds_alternative<Sites>(survey.measurement) ? rows : model.size(),
                    [&](const Prior& tried) { answer = conditioning.Run(tried); });
  return answer;
}

}  // namespace hcov

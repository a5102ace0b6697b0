#include <algorithm>
#include <limits>
#include <optional>
#include <utility>

#include "core/eigenmodes/eigenmodes.h"
#include "core/kalman/cross_covariance.h"
#include "core/kalman/reduced_filter.h"
#include "core/kalman/run.h"
#include "core/model/arrays.h"
#include "core/model/keys.h"
#include "core/model/survey_parts.h"
#include "core/operator/entries.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// Thousands of steps add up the operator's error, while the data remove most of the signal.
constexpr double kOperatorTolerance = 1e-8;
// Any basis near the eigenmodes serves, since Q is projected on it afresh.
constexpr double kModeTolerance = 1e-4;
constexpr Index kFewestModes = 32;
constexpr Index kMostModes = 1024;
// More modes seldom cut an error by more than this.
constexpr double kMostGainOfModes = 100;

double DenseBytes(Index rows, Index columns) {
  return 8 * static_cast<double>(rows) * static_cast<double>(columns);
}

// The cache entries beneath a filter with a transition.
class TransitionParts {
 public:
  TransitionParts(Resources& resources, const FilterInput& input)
      : resources_(resources), input_(input), model_(input.model) {
    prior_.emplace(resources, input.model, 0);
    const SurveyParts survey(resources, *prior_, input.SurveyOf());
    const std::optional<AnyMatrix>& transition = input.setup.transition;
    key_ = MakeKey("dynamics", prior_->key(), survey.KeyWith({}),
                   transition ? KeyOf(resources, "transition", *transition) : "",
                   input.setup.initial_scale);
    // These come first so that bad input is refused before the costly part.
    dynamics_.noise = survey.GetNoise().value;
    dynamics_.measurement = survey.GetSparseMeasurement().value;
    dynamics_.transition =
        transition ? GetSparse(resources, "transition", *transition).value
                   : std::make_shared<const SparseMatrix>(Selection(AllIndices(size()), size()));
    dynamics_.initial_scale = input.setup.initial_scale;
    const double tolerance = input.model.tolerance;
    if (input.tolerance_is_given) dynamics_.aims = {tolerance, tolerance};
    decade_ = prior_->ChooseDecade(std::min(tolerance, kOperatorTolerance));
    dynamics_.process = prior_->GetCovariance(decade_).value;
  }

  // From here on the dynamics are those of the unknowns divided by `units`, if there are any.
  void UseUnits(Vector units) {
    if (units.size() == 0) return;
    const Vector scale = model_.scale ? prior_->Scale() : Vector::Ones(size());
    model_.scale = scale.cwiseQuotient(units);
    prior_.emplace(resources_, model_, 0);
    key_ = MakeKey("dynamics in units", key_, prior_->key());
    dynamics_.process = prior_->GetCovariance(decade_).value;
    dynamics_.measurement =
        std::make_shared<const SparseMatrix>(ScaleColumns(*dynamics_.measurement, units));
    dynamics_.transition =
        std::make_shared<const SparseMatrix>(InUnits(*dynamics_.transition, units));
    dynamics_.units = std::move(units);
  }

  void UseAims(const TransitionAims& aims) { dynamics_.aims = aims; }

  const PriorParts& prior() const { return *prior_; }
  const Dynamics& dynamics() const { return dynamics_; }
  std::string Describe() const { return DescribeSystem(rows(), size()); }

  // What a product of Q with so many vectors takes, with the vectors and their copies.
  double ProductBytes(Index columns) const {
    return DenseBytes(size(), 5 * columns + 64) +
           dynamics_.process->WorkspaceBytes(columns, resources_.context().memory_limit);
  }

  double WholeSpaceBytes() const { return DenseBytes(size() + rows(), 6 * (size() + rows())); }

  Cached<Matrix> GetSources() const {
    const Key key = MakeKey("cross-covariance sources", key_, decade_);
    return resources_.Get<Matrix>(key, prior_->Describe("filter sources", Detail(), decade_), [&] {
      const auto sources = resources_.LoadOrBuild<Matrix>(
          key, {.what = Describe(), .build_bytes = ProductBytes(3 * rows()), .build = [&] {
                  return Share(CrossCovarianceSources(dynamics_, resources_.context()));
                }});
      return Cached<Matrix>{sources, BytesOf(*sources)};
    });
  }

  // Moves on to the next larger space that is expected to suffice, or else to the largest at hand.
  // Returns false if there is none beyond `plan`.
  bool Enlarge(Cached<ReducedPlan>& plan) {
    bool enlarged = false;
    while (!plan || !plan->fine->is_whole()) {
      const Index rank = PlannedRank(dynamics_, plan.value.get(), modes_);
      const bool crowded = size() <= kLargestCheapSpace || 2 * std::max(rank, modes_) > size();
      const bool usable = plan && plan->coarse;
      const bool affordable =
          size() <= kLargestWholeSpace && resources_.Fits(2 * WholeSpaceBytes());
      const bool hopeless =
          usable && affordable && plan->mean_error > kMostGainOfModes * dynamics_.aims.mean;
      if (crowded || hopeless ||
          (usable && (modes_ > kMostModes || !resources_.Fits(2 * PlanBytes(rank))))) {
        if (usable && !affordable) break;
        plan = GetWholeSpace();
        return true;
      }
      plan = GetPlan(plan.value.get(), rank);
      modes_ *= 2;
      enlarged = true;
      if (plan->Suffices(dynamics_.aims)) break;
    }
    return enlarged;
  }

 private:
  Index size() const { return input_.model.size(); }
  Index rows() const { return input_.rows(); }
  std::string Detail() const { return fmt::format("{} observations", rows()); }
  double PlanBytes(Index rank) const {
    return ProductBytes(rank) + DenseBytes(rank + rows(), 20 * (rank + rows()));
  }

  Cached<ReducedPlan> GetWholeSpace() const {
    const Key key = MakeKey("filter space", key_);
    return resources_.Get<ReducedPlan>(key, prior_->Describe("filter space", "whole", 0), [&] {
      const auto room = resources_.Reserve(Describe(), DenseBytes(size(), 2 * size()));
      return Cached<ReducedPlan>{Share(PlanWholeSpace(dynamics_, resources_.context())),
                                 static_cast<std::size_t>(DenseBytes(size(), size()))};
    });
  }

  Cached<ReducedPlan> GetPlan(const ReducedPlan* previous, Index rank) const {
    const Key key = MakeKey("filter space", key_, modes_);
    const std::string detail = fmt::format("{} modes, {}", modes_, Detail());
    return resources_.Get<ReducedPlan>(key, prior_->Describe("filter space", detail, decade_), [&] {
      Recipe<ReducedPlan> recipe = {
          .what = fmt::format("{}, in a basis of {},", Describe(), rank),
          .build_bytes = PlanBytes(rank),
          .load =
              [&](Reader& reader) {
                ReadVersion(reader);
                return Share(LoadReducedPlan(dynamics_, reader, resources_.context()));
              },
          .save =
              [](const ReducedPlan& saved, Writer& writer) {
                WriteVersion(writer);
                SaveReducedPlan(saved, writer);
              }};
      auto plan = resources_.LoadOrBuild(key, recipe);
      if (!plan) {
        const Cached<Eigenmodes> modes =
            GetEigenmodes(resources_, *prior_, {.count = modes_, .tolerance = kModeTolerance});
        recipe.load = nullptr;
        recipe.build = [&] {
          return Share(PlanReducedSpace(dynamics_, previous, modes->values, modes->modes,
                                        resources_.context()));
        };
        plan = resources_.LoadOrBuild(key, recipe);
      }
      return Hold(plan);
    });
  }

  Resources& resources_;
  const FilterInput& input_;
  Prior model_;
  std::optional<PriorParts> prior_;
  Key key_;
  Dynamics dynamics_;
  double decade_ = 0;
  Index modes_ = kFewestModes;  ///< For the next plan.
};

Vector InitialMean(const FilterInput& input) {
  const auto& [constant, array] = input.setup.prior_mean;
  return array ? Vector(array->AsVector()) : Vector::Constant(input.model.size(), constant);
}

struct Outcome {
  FilterAnswer answer;
  double mean_error = 0;
  double variance_error = 0;

  bool Meets(const TransitionAims& aims) const {
    return mean_error <= aims.mean && variance_error <= aims.variance;
  }
};

// The mean's error is always at hand, so a step that returns no field is still judged.
Outcome Run(std::shared_ptr<const Filter> state, const FilterWork& work, const FilterSteps* steps,
            const Context& context) {
  if (steps != nullptr) state = state->Advance(*steps, context);
  Outcome outcome = {{state}};
  if (work.ahead != 0) state = state->Forecast(work.ahead, context);
  FilterField mean = state->Mean(context);
  outcome.mean_error = mean.error_estimate;
  if (work.mean) outcome.answer.estimate.mean = std::move(mean.values);
  if (work.variance) {
    FilterField variance = state->Variance(context);
    outcome.variance_error = variance.error_estimate;
    outcome.answer.estimate.variance = std::move(variance.values);
  }
  return outcome;
}

// Besides the states: H and the gain in both spaces, and for another H its product with Q.
double StepBytes(const TransitionParts& parts, const FilterSteps* steps, Index rank) {
  const Index rows = steps != nullptr ? steps->series.cols() : 0;
  const bool moves = steps != nullptr && steps->measurement != nullptr;
  return DenseBytes(rank + rows, 8 * (rank + rows)) +
         (moves ? 2 * parts.ProductBytes(rows)
                : DenseBytes(parts.dynamics().size(), 2 * rows + 16));
}

Outcome RunCrossCovariance(Resources& resources, const TransitionParts& parts,
                           const FilterInput& input, const FilterWork& work,
                           const FilterSteps* steps) {
  const Cached<Matrix> sources = parts.GetSources();
  const Index rows = input.rows();
  const auto room =
      resources.Reserve(parts.Describe(), DenseBytes(input.model.size() + rows, 24 * rows + 16));
  const Dynamics& dynamics = parts.dynamics();
  const auto state = work.saved != nullptr ? std::make_shared<const CrossCovarianceFilter>(
                                                 dynamics, sources.value, *work.saved)
                                           : std::make_shared<const CrossCovarianceFilter>(
                                                 dynamics, sources.value, InitialMean(input));
  // Refuses at once, rather than after the steps.
  if (work.variance) state->Variance(resources.context());
  return Run(state, work, steps, resources.context());
}

Outcome ResumeReduced(Resources& resources, TransitionParts& parts, const FilterWork& work,
                      const FilterSteps* steps) {
  const ReducedHeader header = ReadReducedHeader(*work.saved, parts.dynamics().size());
  parts.UseAims(header.aims);
  parts.UseUnits(header.units);
  // The whole space adds Q to a state of the same size.
  const auto saved = static_cast<double>(work.saved->remaining());
  std::shared_ptr<const Filter> state;
  {
    const auto room = resources.Reserve(parts.Describe(), 3 * saved);
    state = std::make_shared<const ReducedFilter>(parts.dynamics(), *work.saved, header,
                                                  resources.context());
  }
  const auto room =
      resources.Reserve(parts.Describe(), saved + StepBytes(parts, steps, state->rank()));
  return Run(state, work, steps, resources.context());
}

// The plan is sized for any data. If these data prove harder, the series is run again.
Outcome StartReduced(Resources& resources, TransitionParts& parts, const FilterInput& input,
                     const FilterWork& work, const FilterSteps* steps) {
  const Dynamics& given = parts.dynamics();
  parts.UseUnits(BalancingUnits(given.process->exact().Scales(), *given.transition));
  Cached<ReducedPlan> plan;
  Outcome outcome;
  while (parts.Enlarge(plan)) {
    const auto room =
        resources.Reserve(parts.Describe(), StepBytes(parts, steps, plan->fine->rank()));
    outcome = Run(
        std::make_shared<const ReducedFilter>(parts.dynamics(), *plan.value, InitialMean(input)),
        work, steps, resources.context());
    if (steps == nullptr) {
      outcome.mean_error = plan->mean_error;
      outcome.variance_error = plan->variance_error;
    }
    if (outcome.Meets(parts.dynamics().aims)) break;
  }
  return outcome;
}

}  // namespace

FilterAnswer RunTransition(Resources& resources, const FilterInput& input, const FilterWork& work,
                           const FilterSteps* steps) {
  TransitionParts parts(resources, input);
  Outcome outcome;
  if (input.setup.algorithm == FilterAlgorithm::kCrossCovariance) {
    outcome = RunCrossCovariance(resources, parts, input, work, steps);
  } else {
    outcome = work.saved != nullptr ? ResumeReduced(resources, parts, work, steps)
                                    : StartReduced(resources, parts, input, work, steps);
  }
  const Filter& state = *outcome.answer.state;
  resources.Conclude(parts.prior().method(), parts.dynamics().process->bytes() + state.bytes(),
                     std::max(outcome.mean_error, outcome.variance_error),
                     std::numeric_limits<double>::infinity());
  const auto judge = [&](std::string_view field, double error, double tolerance) {
    if (error <= tolerance) return;
    resources.Warn(fmt::format(
        "transition: with a basis of {}, the estimated error of the {} is {:.3g}%, above {:g}%",
        state.rank(), field, 100 * error, 100 * tolerance));
  };
  judge("mean", outcome.mean_error, parts.dynamics().aims.mean);
  judge("variances", outcome.variance_error, parts.dynamics().aims.variance);
  return std::move(outcome.answer);
}

}  // namespace hcov

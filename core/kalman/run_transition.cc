#include <algorithm>
#include <limits>
#include <optional>
#include <utility>

#include "core/eigenmodes/eigenmodes.h"
#include "core/kalman/cross_covariance.h"
#include "core/kalman/follow.h"
#include "core/kalman/reduced_filter.h"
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

Prior PriorInUnits(const PriorSource& source, const Vector& units) {
  Prior model = source.model();
  const Vector scale = model.scale ? source.Scale() : Vector::Ones(model.size());
  model.scale = scale.cwiseQuotient(units);
  return model;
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
    dynamics_.forcing = input.Forcing();
    UseInitial({});
  }

  // From here on the dynamics are those of the unknowns divided by `units`, if there are any.
  void UseUnits(Vector units) {
    if (units.size() == 0) return;
    model_ = PriorInUnits(*prior_, units);
    prior_.emplace(resources_, model_, 0);
    key_ = MakeKey("dynamics in units", key_, prior_->key());
    dynamics_.process = prior_->GetCovariance(decade_).value;
    dynamics_.measurement =
        std::make_shared<const SparseMatrix>(ScaleColumns(*dynamics_.measurement, units));
    dynamics_.transition =
        std::make_shared<const SparseMatrix>(InUnits(*dynamics_.transition, units));
    if (dynamics_.forcing.size() > 0) dynamics_.forcing.array() /= units.array();
    UseInitial(units);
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
                  return Share(
                      CrossCovarianceSources(dynamics_, *dynamics_.process, resources_.context()));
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
  void UseInitial(const Vector& units) {
    const std::optional<Prior>& given = input_.setup.initial_covariance;
    if (!given) return;
    InInitial([&] {
      initial_model_ = initial_ ? PriorInUnits(*initial_, units) : *given;
      initial_.emplace(resources_, initial_model_, 0);
      const double decade = initial_->ChooseDecade(std::min(given->tolerance, kOperatorTolerance));
      dynamics_.initial = initial_->GetCovariance(decade).value;
      key_ = MakeKey("dynamics from a start", key_, initial_->key());
    });
  }

  Index size() const { return input_.model.size(); }
  Index rows() const { return input_.rows(); }
  std::string Detail() const { return fmt::format("{} observations", rows()); }
  double PlanBytes(Index rank) const {
    return ProductBytes(rank) + DenseBytes(rank + rows(), 20 * (rank + rows()));
  }

  Cached<ReducedPlan> GetWholeSpace() const {
    const Key key = MakeKey("filter space", key_);
    return resources_.Get<ReducedPlan>(key, prior_->Describe("filter space", "whole", 0), [&] {
      const auto room =
          resources_.Reserve(Describe(), DenseBytes(size(), (initial_ ? 3 : 2) * size()));
      return Hold(Share(PlanWholeSpace(dynamics_, resources_.context())));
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
        const auto modes_of = [&](const PriorParts& source) {
          return GetEigenmodes(resources_, source, {.count = modes_, .tolerance = kModeTolerance});
        };
        const Cached<Eigenmodes> modes = modes_of(*prior_);
        const auto initial_modes = initial_ ? modes_of(*initial_) : Cached<Eigenmodes>();
        std::vector<const Eigenmodes*> sources = {modes.value.get()};
        if (initial_modes) sources.push_back(initial_modes.value.get());
        recipe.load = nullptr;
        recipe.build = [&] {
          return Share(PlanReducedSpace(dynamics_, previous, sources, resources_.context()));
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
  Prior initial_model_;
  std::optional<PriorParts> initial_;
  Key key_;
  Dynamics dynamics_;
  double decade_ = 0;
  Index modes_ = kFewestModes;  ///< For the next plan.
};

Vector InitialMean(const FilterInput& input) {
  const Vector mean = input.InitialMean();
  return mean.size() > 0 ? mean : Vector::Zero(input.model.size());
}

// Besides the states: H and the gain in both spaces, and for another H its product with Q.
double StepBytes(const TransitionParts& parts, const FilterSteps& steps, Index rank) {
  const Index rows = steps.size() > 0 ? steps.series.cols() : 0;
  const Index size = parts.dynamics().size();
  return DenseBytes(rank + rows, 8 * (rank + rows)) +
         DenseBytes(size, (steps.transitions.empty() ? 0 : 2 * rank) + std::ssize(steps.forcing)) +
         (steps.measurement != nullptr ? 2 * parts.ProductBytes(rows)
                                       : DenseBytes(size, 2 * rows + 16));
}

FilterOutcome RunCrossCovariance(Resources& resources, const TransitionParts& parts,
                                 const FilterTask& task) {
  const Cached<Matrix> sources = parts.GetSources();
  const Context& context = resources.context();
  const Dynamics& dynamics = parts.dynamics();
  const Index rows = task.input.rows();
  const double bytes = DenseBytes(dynamics.size() + rows, 24 * rows + 16);
  Filter::State state;
  {
    const auto room = resources.Reserve(parts.Describe(), bytes);
    state = task.work.saved != nullptr
                ? Share(CrossCovarianceFilter(dynamics, sources.value, *task.work.saved))
                : Share(CrossCovarianceFilter(dynamics, sources.value, InitialMean(task.input),
                                              context));
  }
  // Refuses at once, rather than after the steps.
  if (task.work.outputs.variance) state->Variance(context);
  return Follow(resources, task, std::move(state), parts.Describe(), bytes);
}

FilterOutcome ResumeReduced(Resources& resources, TransitionParts& parts, const FilterTask& task) {
  Reader& reader = *task.work.saved;
  const ReducedHeader header = ReadReducedHeader(reader, parts.dynamics().size());
  parts.UseAims(header.aims);
  parts.UseUnits(header.units);
  // The whole space adds Q to a state of the same size.
  const auto saved = static_cast<double>(reader.remaining());
  Filter::State state;
  {
    const auto room = resources.Reserve(parts.Describe(), 3 * saved);
    state = Share(ReducedFilter(parts.dynamics(), reader, header, resources.context()));
  }
  return Follow(resources, task, state, parts.Describe(),
                saved + StepBytes(parts, task.steps, state->rank()));
}

// The plan is sized for any data. If these data prove harder, the series is run again.
FilterOutcome StartReduced(Resources& resources, TransitionParts& parts, const FilterTask& task) {
  const Dynamics& dynamics = parts.dynamics();
  parts.UseUnits(BalancingUnits(dynamics.process->exact().Scales(), *dynamics.transition));
  const FilterErrors aims = {dynamics.aims.mean, dynamics.aims.variance};
  Cached<ReducedPlan> plan;
  const auto follow = [&](const std::optional<FilterErrors>& within) {
    return Follow(resources, task,
                  Share(ReducedFilter(dynamics, *plan.value, InitialMean(task.input))),
                  parts.Describe(), StepBytes(parts, task.steps, plan->fine->rank()), within);
  };
  FilterOutcome outcome;
  while (parts.Enlarge(plan)) {
    outcome = follow(aims);
    if (task.steps.size() == 0) outcome.errors = {plan->mean_error, plan->variance_error};
    if (outcome.errors.AreWithin(aims)) break;
  }
  return outcome.is_whole ? outcome : follow({});
}

}  // namespace

FilterAnswer RunTransition(Resources& resources, const FilterTask& task) {
  TransitionParts parts(resources, task.input);
  FilterOutcome outcome;
  if (task.input.setup.algorithm == FilterAlgorithm::kCrossCovariance) {
    outcome = RunCrossCovariance(resources, parts, task);
  } else {
    outcome = task.work.saved != nullptr ? ResumeReduced(resources, parts, task)
                                         : StartReduced(resources, parts, task);
  }
  const Filter& state = *outcome.answer.state;
  resources.Conclude(parts.prior().method(), parts.dynamics().process->bytes() + state.bytes(),
                     outcome.errors.Larger(), std::numeric_limits<double>::infinity());
  const auto judge = [&](std::string_view field, double error, double tolerance) {
    if (error <= tolerance) return;
    resources.Warn(fmt::format(
        "transition: with a basis of {}, the estimated error of the {} is {:.3g}%, above {:g}%",
        state.rank(), field, 100 * error, 100 * tolerance));
  };
  judge("mean", outcome.errors.mean, parts.dynamics().aims.mean);
  judge("variances", outcome.errors.variance, parts.dynamics().aims.variance);
  return std::move(outcome.answer);
}

}  // namespace hcov

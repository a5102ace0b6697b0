#include <algorithm>
#include <limits>
#include <optional>
#include <utility>

#include "core/inference/kalman/cross_covariance.h"
#include "core/inference/kalman/reduced_filter.h"
#include "server/layers/eigenmodes.h"
#include "server/layers/filter.h"
#include "server/layers/kriging_sites.h"
#include "server/layers/ordinary.h"
#include "server/layers/survey.h"

namespace hcov::server {
namespace {

// Thousands of steps add up the operator's error, while the data remove most of the signal.
constexpr double kOperatorTolerance = 1e-8;
// Any basis near the eigenmodes serves, since Q is projected on it afresh.
constexpr double kModeTolerance = 1e-4;
constexpr Index kFewestModes = 32;
constexpr Index kMostModes = 1024;
// More modes seldom cut an error by more than this.
constexpr double kMostGainOfModes = 100;
// Up to the first size the whole space is cheap, and up to the second it is the last resort.
constexpr Index kSmallProblem = 400;
constexpr Index kLargestWholeSpace = 4096;

double DenseBytes(Index rows, Index columns) {
  return 8 * static_cast<double>(rows) * static_cast<double>(columns);
}

Key TransitionKey(const FilterInput& input, Job& job) {
  if (!input.transition) return MakeKey("transition", input.model.size());
  const auto* dense = std::get_if<DenseInput>(&*input.transition);
  return MakeKey("transition",
                 dense ? KeyOf(*dense, job) : KeyOf(std::get<SparseInput>(*input.transition)));
}

Cached<SparseMatrix> GetTransition(Job& job, const FilterInput& input, const Key& key) {
  return job.Derive<SparseMatrix>(key, [&] {
    const auto* dense = input.transition ? std::get_if<DenseInput>(&*input.transition) : nullptr;
    const auto* sparse = input.transition ? std::get_if<SparseInput>(&*input.transition) : nullptr;
    Index entries = input.model.size();
    if (input.transition) entries = dense ? dense->raw.size() : sparse->entries();
    const auto room =
        job.Reserve(fmt::format("transition: {} entries", entries), DenseBytes(entries, 6));
    std::shared_ptr<const SparseMatrix> matrix;
    if (input.transition) {
      matrix = dense ? ToSparse(*dense) : ToSparse(*sparse);
    } else {
      matrix = std::make_shared<const SparseMatrix>(Selection(AllIndices(entries), entries));
    }
    return Cached<SparseMatrix>{matrix, SparseBytes(*matrix)};
  });
}

// The cache entries beneath a filter with a transition.
class TransitionLayers {
 public:
  TransitionLayers(Job& job, const FilterInput& input)
      : job_(job), input_(input), model_(input.model) {
    prior_.emplace(job, input.model, 0);
    const SurveyLayers survey(job, *prior_, input.survey);
    const Key transition_key = TransitionKey(input, job);
    key_ =
        MakeKey("dynamics", prior_->key(), survey.KeyWith({}), transition_key, input.initial_scale);
    // These come first so that bad input is refused before the costly part.
    dynamics_.noise = survey.GetNoise().value;
    dynamics_.measurement = survey.GetMeasurement().value;
    dynamics_.transition = GetTransition(job, input, transition_key).value;
    dynamics_.initial_scale = input.initial_scale;
    const double tolerance = input.model.tolerance;
    if (input.model.tolerance_is_given) dynamics_.aims = {tolerance, tolerance};
    decade_ = prior_->ChooseDecade(std::min(tolerance, kOperatorTolerance));
    dynamics_.process = prior_->GetCovariance(decade_).value;
  }

  // From here on the dynamics are those of the unknowns divided by `units`, if there are any.
  void UseUnits(Vector units) {
    if (units.size() == 0) return;
    const Vector scale = model_.scale ? prior_->Scale() : Vector::Ones(size());
    model_.scale = arrays_.Keep("scale", scale.cwiseQuotient(units));
    prior_.emplace(job_, model_, 0);
    key_ = MakeKey("dynamics in units", key_, prior_->key());
    dynamics_.process = prior_->GetCovariance(decade_).value;
    dynamics_.measurement =
        std::make_shared<const SparseMatrix>(ScaleColumns(*dynamics_.measurement, units));
    dynamics_.transition =
        std::make_shared<const SparseMatrix>(InUnits(*dynamics_.transition, units));
    dynamics_.units = std::move(units);
  }

  void UseAims(const TransitionAims& aims) { dynamics_.aims = aims; }

  const PriorLayers& prior() const { return *prior_; }
  const Dynamics& dynamics() const { return dynamics_; }
  std::string Describe() const { return DescribeSystem(rows(), size()); }

  // What a product of Q with so many vectors takes, with the vectors and their copies.
  double ProductBytes(Index columns) const {
    return DenseBytes(size(), 5 * columns + 64) +
           dynamics_.process->WorkspaceBytes(columns, job_.context().memory_limit);
  }

  double WholeSpaceBytes() const { return DenseBytes(size() + rows(), 6 * (size() + rows())); }

  Cached<Matrix> GetSources() const {
    const Key key = MakeKey("cross-covariance sources", key_, decade_);
    return job_.Get<Matrix>(key, prior_->Describe("filter sources", Detail(), decade_), [&] {
      const auto sources = job_.LoadOrBuild<Matrix>(
          key,
          {.what = Describe(),
           .build_bytes = ProductBytes(3 * rows()),
           .build =
               [&] { return MakeCached(CrossCovarianceSources(dynamics_, job_.context())).value; },
           .is_worth_saving = [](const Matrix&) { return false; }});
      return Cached<Matrix>{sources, BytesOf(*sources)};
    });
  }

  // Moves on to the next larger space that is expected to suffice, or else to the largest at hand.
  // Returns false if there is none beyond `plan`.
  bool Enlarge(Cached<ReducedPlan>& plan) {
    bool enlarged = false;
    while (!plan || !plan->fine->is_whole()) {
      const Index rank = PlannedRank(dynamics_, plan.value.get(), modes_);
      const bool crowded = size() <= kSmallProblem || 2 * std::max(rank, modes_) > size();
      const bool usable = plan && plan->coarse;
      const bool affordable = size() <= kLargestWholeSpace && job_.Fits(2 * WholeSpaceBytes());
      const bool hopeless =
          usable && affordable && plan->mean_error > kMostGainOfModes * dynamics_.aims.mean;
      if (crowded || hopeless ||
          (usable && (modes_ > kMostModes || !job_.Fits(2 * PlanBytes(rank))))) {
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
  Index rows() const { return input_.survey.rows; }
  std::string Detail() const { return fmt::format("{} observations", rows()); }
  double PlanBytes(Index rank) const {
    return ProductBytes(rank) + DenseBytes(rank + rows(), 20 * (rank + rows()));
  }

  Cached<ReducedPlan> GetWholeSpace() const {
    const Key key = MakeKey("filter space", key_);
    return job_.Get<ReducedPlan>(key, prior_->Describe("filter space", "whole", 0), [&] {
      const auto room = job_.Reserve(Describe(), DenseBytes(size(), 2 * size()));
      return MakeCached(PlanWholeSpace(dynamics_, job_.context()),
                        static_cast<std::size_t>(DenseBytes(size(), size())));
    });
  }

  Cached<ReducedPlan> GetPlan(const ReducedPlan* previous, Index rank) const {
    const Key key = MakeKey("filter space", key_, modes_);
    const std::string detail = fmt::format("{} modes, {}", modes_, Detail());
    return job_.Get<ReducedPlan>(key, prior_->Describe("filter space", detail, decade_), [&] {
      Recipe<ReducedPlan> recipe = {
          .what = fmt::format("{}, in a basis of {},", Describe(), rank),
          .build_bytes = PlanBytes(rank),
          .load =
              [&](Reader& reader) {
                ReadVersion(reader);
                return MakeCached(LoadReducedPlan(dynamics_, reader, job_.context())).value;
              },
          .save =
              [](const ReducedPlan& saved, Writer& writer) {
                WriteVersion(writer);
                SaveReducedPlan(saved, writer);
              }};
      auto plan = job_.LoadOrBuild(key, recipe);
      if (!plan) {
        const Cached<Eigenmodes> modes =
            GetEigenmodes(job_, *prior_, {.count = modes_, .tolerance = kModeTolerance});
        recipe.load = nullptr;
        recipe.build = [&] {
          return MakeCached(PlanReducedSpace(dynamics_, previous, modes->values, modes->modes,
                                             job_.context()))
              .value;
        };
        plan = job_.LoadOrBuild(key, recipe);
      }
      return Cached<ReducedPlan>{plan, plan->bytes()};
    });
  }

  Job& job_;
  const FilterInput& input_;
  OwnArrays arrays_;
  ModelInput model_;
  std::optional<PriorLayers> prior_;
  Key key_;
  Dynamics dynamics_;
  double decade_ = 0;
  Index modes_ = kFewestModes;  ///< For the next plan.
};

Vector InitialMean(const FilterInput& input) {
  if (const auto* values = std::get_if<DenseInput>(&input.prior_mean)) return values->AsVector();
  return Vector::Constant(input.model.size(), std::get<double>(input.prior_mean));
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
Outcome Run(std::shared_ptr<const Filter> state, const FilterWork& work, const Context& context) {
  if (work.steps != nullptr) state = state->Advance(*work.steps, context);
  Outcome outcome = {{state}};
  if (work.ahead != 0) state = state->Forecast(work.ahead, context);
  FilterField mean = state->Mean(context);
  outcome.mean_error = mean.error_estimate;
  if (work.mean) outcome.answer.mean = std::move(mean.values);
  if (work.variance) {
    FilterField variance = state->Variance(context);
    outcome.variance_error = variance.error_estimate;
    outcome.answer.variance = std::move(variance.values);
  }
  return outcome;
}

// Besides the states: H and the gain in both spaces, and for another H its product with Q.
double StepBytes(const TransitionLayers& layers, const FilterWork& work, Index rank) {
  const Index rows = work.steps != nullptr ? work.steps->series.cols() : 0;
  const bool moves = work.steps != nullptr && work.steps->measurement != nullptr;
  return DenseBytes(rank + rows, 8 * (rank + rows)) +
         (moves ? 2 * layers.ProductBytes(rows)
                : DenseBytes(layers.dynamics().size(), 2 * rows + 16));
}

Outcome RunCrossCovariance(Job& job, const TransitionLayers& layers, const FilterInput& input,
                           const FilterWork& work) {
  const Cached<Matrix> sources = layers.GetSources();
  const Index rows = input.survey.rows;
  const auto room =
      job.Reserve(layers.Describe(), DenseBytes(input.model.size() + rows, 24 * rows + 16));
  const Dynamics& dynamics = layers.dynamics();
  const auto state = work.saved != nullptr ? std::make_shared<const CrossCovarianceFilter>(
                                                 dynamics, sources.value, *work.saved)
                                           : std::make_shared<const CrossCovarianceFilter>(
                                                 dynamics, sources.value, InitialMean(input));
  // Refuses at once, rather than after the steps.
  if (work.variance) state->Variance(job.context());
  return Run(state, work, job.context());
}

Outcome ResumeReduced(Job& job, TransitionLayers& layers, const FilterWork& work) {
  const ReducedHeader header = ReadReducedHeader(*work.saved, layers.dynamics().size());
  layers.UseAims(header.aims);
  layers.UseUnits(header.units);
  // The whole space adds Q to a state of the same size.
  const auto saved = static_cast<double>(work.saved->remaining());
  std::shared_ptr<const Filter> state;
  {
    const auto room = job.Reserve(layers.Describe(), 3 * saved);
    state = std::make_shared<const ReducedFilter>(layers.dynamics(), *work.saved, header,
                                                  job.context());
  }
  const auto room = job.Reserve(layers.Describe(), saved + StepBytes(layers, work, state->rank()));
  return Run(state, work, job.context());
}

// The plan is sized for any data. If these data prove harder, the series is run again.
Outcome StartReduced(Job& job, TransitionLayers& layers, const FilterInput& input,
                     const FilterWork& work) {
  const Dynamics& given = layers.dynamics();
  layers.UseUnits(BalancingUnits(given.process->exact().Scales(), *given.transition));
  Cached<ReducedPlan> plan;
  Outcome outcome;
  while (layers.Enlarge(plan)) {
    const auto room = job.Reserve(layers.Describe(), StepBytes(layers, work, plan->fine->rank()));
    outcome = Run(
        std::make_shared<const ReducedFilter>(layers.dynamics(), *plan.value, InitialMean(input)),
        work, job.context());
    if (work.steps == nullptr) {
      outcome.mean_error = plan->mean_error;
      outcome.variance_error = plan->variance_error;
    }
    if (outcome.Meets(layers.dynamics().aims)) break;
  }
  return outcome;
}

}  // namespace

FilterAnswer ComputeTransition(Job& job, const FilterInput& input, const FilterWork& work) {
  RequireOrdinary(input.model, "a filter needs");
  TransitionLayers layers(job, input);
  Outcome outcome;
  if (input.algorithm == FilterAlgorithm::kCrossCovariance) {
    outcome = RunCrossCovariance(job, layers, input, work);
  } else {
    outcome = work.saved != nullptr ? ResumeReduced(job, layers, work)
                                    : StartReduced(job, layers, input, work);
  }
  const Filter& state = *outcome.answer.state;
  job.Conclude(layers.prior().method(), layers.dynamics().process->bytes() + state.bytes(),
               std::max(outcome.mean_error, outcome.variance_error),
               std::numeric_limits<double>::infinity());
  const auto judge = [&](std::string_view field, double error, double tolerance) {
    if (error <= tolerance) return;
    job.Warn(fmt::format(
        "transition: with a basis of {}, the estimated error of the {} is {:.3g}%, above {:g}%",
        state.rank(), field, 100 * error, 100 * tolerance));
  };
  judge("mean", outcome.mean_error, layers.dynamics().aims.mean);
  judge("variances", outcome.variance_error, layers.dynamics().aims.variance);
  return std::move(outcome.answer);
}

}  // namespace hcov::server

#include <algorithm>
#include <utility>

#include "core/base/refine.h"
#include "core/kalman/follow.h"
#include "core/kalman/walk.h"
#include "core/model/arrays.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/posterior/system/projection_parts.h"

namespace hcov {
namespace {

// A filter that lives on cannot take its steps again with a better operator, and its error grows
// with them. So it begins with one this much tighter than an inversion would, unless that is beyond
// what compression can reach at a fair price.
constexpr double kLongLifeMargin = 1e-4;
constexpr double kTightestMargin = 1e-13;

// The cache entries beneath a random walk. The projection is that of an inversion with the same H.
class WalkParts {
 public:
  // `source` is Q, or the initial covariance.
  WalkParts(Resources& resources, const FilterInput& input, const Prior& source)
      : resources_(resources),
        input_(input),
        prior_(resources, source, CheckedRows(resources, input)),
        survey_(resources, prior_, input.SurveyOf()),
        parts_(prior_, survey_) {}

  const PriorParts& prior() const { return prior_; }
  const SurveyParts& survey() const { return survey_; }

  double ChooseDecade(double tolerance) const {
    for (const double decade : prior().Decades(tolerance)) {
      if (resources_.Has(BasisKey(decade), Resources::Place::kMemory)) return decade;
    }
    return parts_.ChooseDecade(tolerance);
  }

  Cached<WalkBasis> GetBasis(double decade) const {
    parts_.MarkUsed(decade);
    return resources_.Get<WalkBasis>(
        BasisKey(decade), parts_.Describe("filter basis", decade), [&] {
          // This comes first so that bad input is refused before the costly part.
          const Cached<Noise> noise = survey().GetNoise();
          const Cached<Projection> projection = parts_.Get(decade);
          const auto build = [&] {
            return std::make_shared<const WalkBasis>(projection.value, *noise.value,
                                                     resources_.context());
          };
          const double bytes = BasisBytes(input_) + SystemBytes(0, input_.model.size() / 3) +
                               prior_.ProjectingBytes(projection->prior(), 2);
          const auto basis = resources_.LoadOrBuild<WalkBasis>(
              BasisKey(decade),
              {.what = Describe(input_),
               .build_bytes = bytes,
               .load_bytes = bytes,
               .build = build,
               .load =
                   [&](Reader& from) {
                     return WalkBasis::Load(from, projection.value, *noise.value,
                                            resources_.context());
                   },
               .save = [](const WalkBasis& saved, Writer& to) { saved.Save(to); }});
          return Cached<WalkBasis>{basis, basis->bytes(), projection.total_bytes()};
        });
  }

  static std::string Describe(const FilterInput& input) {
    return DescribeSystem(input.rows(), input.model.size());
  }

 private:
  static double BasisBytes(const FilterInput& input) {
    const auto rows = static_cast<double>(input.rows());
    return 8 * 8 * rows * rows;
  }

  static Index CheckedRows(const Resources& resources, const FilterInput& input) {
    resources.RequireFits(Describe(input),
                          BasisBytes(input) + 256 * static_cast<double>(input.model.size()));
    return SparseRowsOf(input.setup.measurement, input.model);
  }

  Key BasisKey(double decade) const {
    return MakeKey("filter modes", parts_.key(), survey_.KeyWith({}), decade);
  }

  Resources& resources_;
  const FilterInput& input_;
  const PriorParts prior_;
  const SurveyParts survey_;
  const ProjectionParts parts_;
};

// A random walk, with operators of any tolerance.
class WalkRunner {
 public:
  WalkRunner(Resources& resources, const FilterTask& task)
      : resources_(resources), task_(task), process_(resources, task.input, task.input.model) {
    if (const std::optional<Prior>& initial = task.input.setup.initial_covariance) {
      InInitial([&] { initial_.emplace(resources, task.input, *initial); });
    }
    if (task.work.saved != nullptr) header_ = ReadWalkHeader(*task.work.saved);
  }

  FilterAnswer Run() {
    const double tolerance = task_.input.model.tolerance;
    const bool is_exact =
        process_.prior().is_exact() && (!initial_ || initial_->prior().is_exact());
    if (task_.work.saved != nullptr) {
      Try(header_.operator_tolerance, {});
    } else {
      const FilterErrors aims = {tolerance, tolerance};
      Refine(OfOperator(tolerance, FirstTolerance(), is_exact),
             [&](double aim) { return Try(aim, is_exact ? std::nullopt : std::optional(aims)); });
      if (!last_.is_whole) Try(header_.operator_tolerance, {});
    }
    resources_.Conclude(process_.prior().method(), bytes_, last_.errors.Larger(), tolerance);
    if (task_.work.saved != nullptr && last_.errors.Larger() > tolerance && !is_exact) {
      resources_.Warn(
          "tolerance: a filter keeps the operator that it began with; a new one with a tighter "
          "tolerance may do better");
    }
    if (likelihood_rounding_ > tolerance) {
      resources_.Warn(
          fmt::format("tolerance: rounding may leave an error of {:.1e} for each observation in "
                      "the log-likelihood; more noise would lessen it",
                      likelihood_rounding_));
    }
    return std::move(last_.answer);
  }

 private:
  double FirstTolerance() const {
    double first = process_.survey().GuessTolerance(process_.prior());
    if (initial_) first = std::min(first, initial_->survey().GuessTolerance(initial_->prior()));
    // Each step repeats the operator's error, and a history is costly to make twice.
    const auto steps = static_cast<double>(task_.steps.size());
    if (task_.work.outputs.history != History::kNone)
      return std::max(first / steps, kTightestTolerance);
    if (steps > 0) return first;
    const double margin = task_.input.model.size() > kMostUnknownsForTightest ? kLongLifeMargin : 0;
    return std::clamp(kTightestMargin, first * margin, first);
  }

  Attempt Try(double operator_tolerance, const std::optional<FilterErrors>& aims) {
    header_.operator_tolerance = operator_tolerance;
    double decade = 0;
    std::size_t bytes = 0;
    const auto basis_of = [&](const WalkParts& parts) {
      const double own = parts.ChooseDecade(operator_tolerance);
      const Cached<WalkBasis> basis = parts.GetBasis(own);
      decade = std::max(decade, own);
      bytes += basis.total_bytes();
      return basis.value;
    };
    const FilterInput& input = task_.input;
    const bool smooths = task_.work.outputs.history == History::kSmoothed;
    const bool has_variance = task_.work.outputs.variance || task_.aggregates != nullptr ||
                              !task_.is_repeatable() || task_.steps.measurement != nullptr;
    const WalkModel model = {basis_of(process_),
                             input.InitialMean(),
                             input.model.tolerance,
                             operator_tolerance,
                             initial_ ? InInitial([&] { return basis_of(*initial_); }) : nullptr,
                             input.Forcing(),
                             !task_.is_repeatable(),
                             smooths && task_.steps.HasGaps(),
                             has_variance};
    last_ = Walk(model, aims);
    likelihood_rounding_ = LikelihoodRounding(model);
    bytes_ = bytes + last_.answer.state->bytes();
    const double accuracy = model.OperatorError() - kEpsilon;
    const FilterOutputs& outputs = task_.work.outputs;
    if (!outputs.mean && !outputs.variance) last_.errors.Raise({accuracy, 0});
    return {last_.errors.Larger(), decade, accuracy, !last_.is_whole};
  }

  double LikelihoodRounding(const WalkModel& model) const {
    if (task_.steps.size() == 0) return 0;
    const double scale = task_.input.setup.initial_scale + task_.steps.Duration();
    return model.basis->LikelihoodRounding(scale) +
           (model.initial ? model.initial->LikelihoodRounding(1) : 0);
  }

  // Memory is reserved anew for the steps, since what they need depends on the state.
  FilterOutcome Walk(const WalkModel& model, const std::optional<FilterErrors>& aims) const {
    const auto& [input, work, steps, aggregates, history] = task_;
    const Context& context = resources_.context();
    const std::string what = WalkParts::Describe(input);
    const auto rows = static_cast<double>(model.sources() * input.rows());
    const bool has_factor = work.outputs.variance || aggregates != nullptr || model.initial;
    double workspace =
        96 * static_cast<double>(input.model.size()) + (has_factor ? 24 * rows * rows : 0);
    for (Index j = 0; j < model.sources(); ++j) {
      const Covariance& source = model.source(j).prior();
      const Index columns = has_factor ? input.rows() : 1;
      workspace += model.initial ? BlockwiseBytes(source, columns, context.memory_limit)
                                 : source.WorkspaceBytes(columns, context.memory_limit);
    }
    const double saved = work.saved != nullptr ? static_cast<double>(work.saved->remaining()) : 0;
    Filter::State state;
    {
      const auto room = resources_.Reserve(what, workspace + saved);
      state = work.saved != nullptr ? LoadWalk(*work.saved, header_, model)
                                    : StartWalk(model, input.setup.initial_scale);
    }
    const double advance =
        steps.size() > 0 ? WalkAdvanceBytes(*model.basis, *state, steps, context) : 0;
    return Follow(resources_, task_, std::move(state), what,
                  workspace + saved + std::max(advance, saved), aims);
  }

  Resources& resources_;
  const FilterTask& task_;
  const WalkParts process_;
  std::optional<WalkParts> initial_;
  WalkHeader header_;
  FilterOutcome last_;
  double likelihood_rounding_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace

FilterAnswer RunWalk(Resources& resources, const FilterTask& task) {
  return WalkRunner(resources, task).Run();
}

}  // namespace hcov

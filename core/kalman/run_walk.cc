#include <algorithm>
#include <utility>

#include "core/base/refine.h"
#include "core/kalman/run.h"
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
  WalkParts(Resources& resources, const FilterInput& input)
      : resources_(resources),
        input_(input),
        prior_(resources, input.model, CheckedRows(resources, input)),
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
    return 8 * 7 * rows * rows;
  }

  static Index CheckedRows(const Resources& resources, const FilterInput& input) {
    resources.RequireFits(Describe(input),
                          BasisBytes(input) + 256 * static_cast<double>(input.model.size()));
    return input.rows();
  }

  Key BasisKey(double decade) const {
    return MakeKey("filter basis", parts_.key(), survey_.KeyWith({}), decade);
  }

  Resources& resources_;
  const FilterInput& input_;
  const PriorParts prior_;
  const SurveyParts survey_;
  const ProjectionParts parts_;
};

struct Outcome {
  FilterAnswer answer;
  double error = 0;
  std::size_t bytes = 0;
};

// Memory is reserved anew for the steps, since what they need depends on the state.
Outcome Run(Resources& resources, const FilterInput& input, const FilterWork& work,
            const FilterSteps* steps, const Cached<WalkBasis>& basis, const WalkHeader& header) {
  const Context& context = resources.context();
  const std::string what = WalkParts::Describe(input);
  const auto rows = static_cast<double>(input.rows());
  const double workspace =
      96 * static_cast<double>(input.model.size()) + (work.variance ? 24 * rows * rows : 0) +
      basis->prior().WorkspaceBytes(work.variance ? input.rows() : 1, context.memory_limit);
  const double saved = work.saved != nullptr ? static_cast<double>(work.saved->remaining()) : 0;

  std::shared_ptr<const Filter> state;
  {
    const auto room = resources.Reserve(what, workspace + saved);
    Vector storage;
    WalkModel model = {basis.value, SpreadOut(input.setup.prior_mean, input.model.size(), storage),
                       input.model.tolerance, header.operator_tolerance};
    state = work.saved != nullptr ? LoadWalk(*work.saved, header, std::move(model))
                                  : StartWalk(std::move(model), input.setup.initial_scale);
  }
  const double advance =
      steps != nullptr ? WalkAdvanceBytes(*basis.value, *state, *steps, context) : 0;
  const auto room = resources.Reserve(what, workspace + saved + std::max(advance, saved));
  if (steps != nullptr) state = state->Advance(*steps, context);

  Outcome outcome = {{state}, 0, basis.total_bytes() + state->bytes()};
  if (!work.mean && !work.variance) outcome.error = basis->prior().accuracy().relative;
  const auto take = [&](FilterField field) {
    if (!(field.error_estimate <= outcome.error)) outcome.error = field.error_estimate;
    return std::move(field.values);
  };
  if (work.ahead != 0) state = state->Forecast(work.ahead, context);
  if (work.mean) outcome.answer.estimate.mean = take(state->Mean(context));
  if (work.variance) outcome.answer.estimate.variance = take(state->Variance(context));
  return outcome;
}

}  // namespace

FilterAnswer RunWalk(Resources& resources, const FilterInput& input, const FilterWork& work,
                     const FilterSteps* steps) {
  const WalkParts parts(resources, input);
  const double tolerance = input.model.tolerance;
  Outcome last;
  WalkHeader header;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = parts.ChooseDecade(operator_tolerance);
    header.operator_tolerance = operator_tolerance;
    const Cached<WalkBasis> basis = parts.GetBasis(decade);
    last = Run(resources, input, work, steps, basis, header);
    return Attempt{last.error, decade, basis->prior().accuracy().relative};
  };
  if (work.saved != nullptr) {
    header = ReadWalkHeader(*work.saved);
    attempt(header.operator_tolerance);
  } else {
    double first = parts.survey().GuessTolerance(parts.prior());
    const double margin = input.model.size() > kMostUnknownsForTightest ? kLongLifeMargin : 0;
    if (steps == nullptr) first = std::clamp(kTightestMargin, first * margin, first);
    Refine(OfOperator(tolerance, first, parts.prior().is_exact()), attempt);
  }
  resources.Conclude(parts.prior().method(), last.bytes, last.error, tolerance);
  if (work.saved != nullptr && last.error > tolerance && !parts.prior().is_exact()) {
    resources.Warn(
        "tolerance: a filter keeps the operator that it began with; a new one with a tighter "
        "tolerance may do better");
  }
  return std::move(last.answer);
}

}  // namespace hcov

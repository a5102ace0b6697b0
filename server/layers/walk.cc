#include "core/inference/kalman/walk.h"

#include <algorithm>
#include <utility>

#include "core/operator/tighten.h"
#include "server/layers/filter.h"
#include "server/layers/ordinary.h"
#include "server/layers/posterior.h"

namespace hcov::server {
namespace {

// A filter that lives on cannot take its steps again with a better operator, and its error grows
// with them. So it begins with one this much tighter than an inversion would, unless that is beyond
// what compression can reach at a fair price.
constexpr double kLongLifeMargin = 1e-4;
constexpr double kTightestMargin = 1e-13;
// Up to here the tightest costs next to nothing, and serves later sensors that are more precise.
constexpr Index kMostUnknownsForTightest = 10'000;

// The cache entries beneath a random walk. The projection is that of an inversion with the same H.
class WalkLayers {
 public:
  WalkLayers(Job& job, const FilterInput& input)
      : job_(job), input_(input), layers_(job, Checked(job, input), input.survey, {}) {}

  const PriorLayers& prior() const { return layers_.prior(); }
  const SurveyLayers& survey() const { return layers_.survey(); }

  double ChooseDecade(double tolerance) const {
    for (const double decade : prior().Decades(tolerance)) {
      if (job_.Has(BasisKey(decade), Job::Place::kMemory)) return decade;
    }
    return layers_.ChooseDecade(tolerance);
  }

  Cached<WalkBasis> GetBasis(double decade) const {
    layers_.MarkProjectionUsed(decade);
    return job_.Get<WalkBasis>(BasisKey(decade), layers_.Describe("filter basis", decade), [&] {
      // This comes first so that bad input is refused before the costly part.
      const Cached<Noise> noise = survey().GetNoise();
      const Cached<Projection> projection = layers_.GetProjection(decade);
      const auto build = [&] {
        return std::make_shared<const WalkBasis>(projection.value, *noise.value, job_.context());
      };
      const double bytes = BasisBytes(input_) + SystemBytes(0, input_.model.size() / 3) +
                           ProjectingBytes(job_, input_.model, projection->prior(), 2);
      const auto basis = job_.LoadOrBuild<WalkBasis>(
          BasisKey(decade), {.what = Describe(input_),
                             .build_bytes = bytes,
                             .load_bytes = bytes,
                             .build = build,
                             .load =
                                 [&](Reader& from) {
                                   return WalkBasis::Load(from, projection.value, *noise.value,
                                                          job_.context());
                                 },
                             .save = [](const WalkBasis& saved, Writer& to) { saved.Save(to); }});
      return Cached<WalkBasis>{basis, basis->bytes(), projection.total_bytes()};
    });
  }

  static std::string Describe(const FilterInput& input) {
    return DescribeSystem(input.survey.rows, input.model.size());
  }

 private:
  static double BasisBytes(const FilterInput& input) {
    const auto rows = static_cast<double>(input.survey.rows);
    return 8 * 7 * rows * rows;
  }

  static const ModelInput& Checked(const Job& job, const FilterInput& input) {
    RequireOrdinary(input.model, "a filter needs");
    job.cache().RequireFits(Describe(input),
                            BasisBytes(input) + 256 * static_cast<double>(input.model.size()));
    return input.model;
  }

  Key BasisKey(double decade) const { return MakeKey("filter basis", layers_.key(), decade); }

  Job& job_;
  const FilterInput& input_;
  const PosteriorLayers layers_;
};

Vector PriorMeanOf(const FilterInput& input) {
  if (const auto* values = std::get_if<DenseInput>(&input.prior_mean)) return values->AsVector();
  const double constant = std::get<double>(input.prior_mean);
  return Vector::Constant(constant != 0 ? input.model.size() : 0, constant);
}

struct Outcome {
  FilterAnswer answer;
  double error = 0;
  std::size_t bytes = 0;
};

// Memory is reserved anew for the steps, since what they need depends on the state.
Outcome Run(Job& job, const FilterInput& input, const FilterWork& work,
            const Cached<WalkBasis>& basis, const WalkHeader& header) {
  const Context& context = job.context();
  const std::string what = WalkLayers::Describe(input);
  const auto rows = static_cast<double>(input.survey.rows);
  const double workspace =
      96 * static_cast<double>(input.model.size()) + (work.variance ? 24 * rows * rows : 0) +
      basis->prior().WorkspaceBytes(work.variance ? input.survey.rows : 1, context.memory_limit);
  const double saved = work.saved != nullptr ? static_cast<double>(work.saved->remaining()) : 0;

  std::shared_ptr<const Filter> state;
  {
    const auto room = job.Reserve(what, workspace + saved);
    WalkModel model = {basis.value, PriorMeanOf(input), input.model.tolerance,
                       header.operator_tolerance};
    state = work.saved != nullptr ? LoadWalk(*work.saved, header, std::move(model))
                                  : StartWalk(std::move(model), input.initial_scale);
  }
  const double advance =
      work.steps != nullptr ? WalkAdvanceBytes(*basis.value, *state, *work.steps, context) : 0;
  const auto room = job.Reserve(what, workspace + saved + std::max(advance, saved));
  if (work.steps != nullptr) state = state->Advance(*work.steps, context);

  Outcome outcome = {{state}, 0, basis.total_bytes() + state->bytes()};
  if (!work.mean && !work.variance) outcome.error = basis->prior().accuracy().relative;
  const auto take = [&](FilterField field) {
    if (!(field.error_estimate <= outcome.error)) outcome.error = field.error_estimate;
    return std::move(field.values);
  };
  if (work.ahead != 0) state = state->Forecast(work.ahead, context);
  if (work.mean) outcome.answer.mean = take(state->Mean(context));
  if (work.variance) outcome.answer.variance = take(state->Variance(context));
  return outcome;
}

}  // namespace

FilterAnswer ComputeWalk(Job& job, const FilterInput& input, const FilterWork& work) {
  const WalkLayers layers(job, input);
  const double tolerance = input.model.tolerance;
  Outcome last;
  WalkHeader header;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = layers.ChooseDecade(operator_tolerance);
    header.operator_tolerance = operator_tolerance;
    last = Run(job, input, work, layers.GetBasis(decade), header);
    return Attempt{last.error, decade};
  };
  if (work.saved != nullptr) {
    header = ReadWalkHeader(*work.saved);
    attempt(header.operator_tolerance);
  } else {
    double first = layers.survey().GuessOperatorTolerance();
    const double margin = input.model.size() > kMostUnknownsForTightest ? kLongLifeMargin : 0;
    if (work.steps == nullptr) first = std::clamp(kTightestMargin, first * margin, first);
    TightenUntil(tolerance, first, layers.prior().is_exact(), attempt);
  }
  job.Conclude(layers.prior().method(), last.bytes, last.error, tolerance);
  if (work.saved != nullptr && last.error > tolerance && !layers.prior().is_exact()) {
    job.Warn(
        "tolerance: a filter keeps the operator that it began with; a new one with a tighter "
        "tolerance may do better");
  }
  return std::move(last.answer);
}

}  // namespace hcov::server

#include "core/design/design.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/posterior/condition.h"
#include "core/posterior/targets/factored.h"

namespace hcov {
namespace {

// The report is one message, of at most 1 MiB.
constexpr Index kMostWarnings = 1000;

// The size of the one survey that calls for the same format as all of these.
Index EquivalentRows(const std::vector<Survey>& candidates, const Prior& model) {
  Index largest = 1;
  Index excess = 0;
  for (const Survey& candidate : candidates) {
    const Index rows = RowsOf(candidate.measurement, model);
    largest = std::max(largest, rows);
    excess += std::max<Index>(rows - kFftRowsPerPass, 0);
  }
  return std::max(largest, excess);
}

struct Score {
  double value = std::numeric_limits<double>::quiet_NaN();
  double error = 0;
  std::optional<Error> failure = {};
};

// Scores candidates one at a time, so that memory does not grow with their number.
class Scorer {
 public:
  Scorer(Resources& resources, const Prior& model, const Design& design)
      : resources_(resources),
        design_(design),
        count_(std::ssize(design.candidates)),
        prior_(resources, model, EquivalentRows(design.candidates, model)),
        scores_(count_) {}

  Vector Run() {
    // The prior's own faults must not be blamed on the first candidate.
    if (prior_.model().field() != nullptr) prior_.GetPoints();
    prior_.Scale();
    ForEach("checking candidates", &Scorer::Check);
    ForEach("scoring", &Scorer::ScoreFirst);
    try {
      ForEach("scoring singular candidates", &Scorer::ScoreIfSingular);
    } catch (const Error& error) {
      // A second opinion on those is not worth the scores of all the others.
      if (error.code() != ErrorCode::kResourceExhausted) throw;
      resources_.Warn(fmt::format(
          "singular candidates were not retried with a tighter operator: {}", error.what()));
    }
    return Conclude();
  }

 private:
  using Step = void (Scorer::*)(Resources& own, const Survey& candidate, Score& score);

  void ForEach(std::string_view stage, Step step) {
    for (Index i = 0; i < count_; ++i) {
      resources_.context().Report(stage, static_cast<double>(i) / static_cast<double>(count_));
      const Survey& candidate = design_.candidates[i];
      OwnResources own(resources_, DescribeSystem(RowsOf(candidate.measurement, prior_.model()),
                                                  prior_.model().size()));
      design_.For(i, [&] { (this->*step)(own, candidate, scores_[i]); });
    }
  }

  // Refuses bad input before the costly part, and finds the operator tolerance with which to begin.
  void Check(Resources& own, const Survey& candidate, Score& /*score*/) {
    const SurveyParts survey(own, prior_, candidate);
    // The projection stays while the system is built beside it.
    own.RequireFits(DescribeSystem(survey.rows(), prior_.model().size()),
                    1.25 * SystemBytes(survey.rows(), prior_.model().size()));
    if (candidate.drift.table) survey.MakeDrift();
    if (!design_.truth) survey.RequireVarianceIsDefined();
    first_ = std::min(
        first_, prior_.GuessTolerance(*survey.GetMeasurement().value, *survey.GetNoise().value));
  }

  // A singular survey says little about the operator, and must not hand the rest a slow one.
  void ScoreFirst(Resources& own, const Survey& candidate, Score& score) {
    score = Evaluate(own, candidate, first_, /*most_failures=*/0);
  }

  // Compression may have been the cause.
  void ScoreIfSingular(Resources& own, const Survey& candidate, Score& score) {
    if (!score.failure || score.failure->code() != ErrorCode::kNumerical || prior_.is_exact())
      return;
    score = Evaluate(own, candidate, 1e-3 * first_, /*most_failures=*/100);
  }

  Score Evaluate(Resources& own, const Survey& candidate, double first, int most_failures) {
    const SurveyParts survey(own, prior_, candidate);
    Refinement refinement = OfOperator(prior_.model().tolerance, first, prior_.is_exact());
    refinement.most_failures = most_failures;
    // The input has passed, so what is refused from here on is a flaw of the survey itself.
    try {
      Data data = {.prior_mean = design_.prior_mean};
      if (design_.truth) {
        data.observations = Multiply(*survey.GetMeasurement().value, design_.truth->AsVector());
        RequireIn("truth", data.observations->AsVector().allFinite(),
                  "the data H truth overflow; rescale it");
      }
      const Observations observations(own, data, survey.rows(), prior_.model());
      Factored unknowns(prior_, survey, observations.present(), nullptr);
      const Answer answer = ConditionTargets(own, unknowns, refinement, observations,
                                             {.variance = !design_.truth}, nullptr);
      operator_ = prior_.GetCovariance(unknowns.decade());
      if (most_failures == 0 && !prior_.is_exact()) first_ = std::min(first_, unknowns.decade());
      const Score score = {ValueOf(answer), own.report().error_estimate};
      Require(std::isfinite(score.value) && std::isfinite(score.error),
              "its score overflows; rescale the input");
      return score;
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical && error.code() != ErrorCode::kInvalidArgument)
        throw;
      return {.failure = error};
    }
  }

  double ValueOf(const Answer& answer) const {
    if (!design_.truth) return answer.variance->variance.mean();
    const auto truth = design_.truth->AsVector();
    return Vector(answer.mean.mean - truth).stableNorm() / truth.stableNorm();
  }

  Vector Conclude() const {
    const double tolerance = prior_.model().tolerance;
    Vector values(count_);
    double worst = 0;
    Index warnings = 0;
    for (Index i = 0; i < count_; ++i) {
      const auto& [value, error, failure] = scores_[i];
      values[i] = value;
      worst = std::max(worst, error);
      if ((!failure && error <= tolerance) || ++warnings > kMostWarnings) continue;
      resources_.Warn(failure ? fmt::format("{}: no score; {}", FieldOf(design_.Blame(i, *failure)),
                                            failure->what())
                              : fmt::format("{}: its inversion has an estimated error of {:.1e}",
                                            design_.NameOf(i), error));
    }
    if (warnings > kMostWarnings) {
      resources_.Warn(fmt::format(
          "candidates: {} more have no score or miss the tolerance; score them apart to see why",
          warnings - kMostWarnings));
    }
    resources_.Conclude(prior_.method(), operator_.total_bytes(), worst, tolerance);
    return values;
  }

  Resources& resources_;
  const Design& design_;
  const Index count_;
  const PriorParts prior_;
  std::vector<Score> scores_;
  double first_ = 1;             // The tightest operator tolerance that a candidate has needed.
  Cached<Covariance> operator_;  // Held, so that the next candidate finds it.
};

}  // namespace

std::string Design::NameOf(Index candidate) const {
  return "candidate " + (candidate < std::ssize(labels) ? labels[candidate]
                                                        : std::to_string(first_number + candidate));
}

Error Design::Blame(Index candidate, const Error& error) const {
  const std::string_view field = FieldOf(error);
  const bool counts_rows = !labels.empty() && (field == "rays" || field == "operator" ||
                                               field == "noise" || field == "observations");
  return Within(NameOf(candidate) + (counts_rows ? ", counting its own rows" : ""), error);
}

void Design::For(Index candidate, const std::function<void()>& work) const {
  try {
    work();
  } catch (const Error& error) {
    // A kernel is at fault for all candidates alike.
    if (error.code() == ErrorCode::kCancelled || FieldOf(error) == "kernel") throw;
    throw Blame(candidate, error);
  }
}

Vector ScoreSurveys(Resources& resources, const Prior& prior, const Design& design) {
  const Prior model = Checked(prior, kInferenceTolerance);
  RequireIn("labels", design.labels.empty() || design.labels.size() == design.candidates.size(),
            "{} of them; there must be none, or one per candidate, {}", design.labels.size(),
            design.candidates.size());
  for (Index i = 0; i < std::ssize(design.candidates); ++i) {
    design.For(i, [&] { CheckLinearSurvey(design.candidates[i], model); });
  }
  CheckColumn("truth", design.truth, model.size(), UnknownUnit(model));
  CheckPriorMean(design.prior_mean, model);
  const auto& [constant, array] = design.prior_mean;
  RequireIn("prior_mean", design.truth || (constant == 0 && !array),
            "given without a truth; the posterior variance does not depend on it");
  if (design.truth) {
    RequireFinite("truth", design.truth->AsVector());
    RequireIn("truth", !design.truth->AsVector().isZero(0),
              "0 everywhere; a score is relative to its norm, so it must have another value");
  }
  if (array) RequireFinite("prior_mean", array->AsVector());
  return Scorer(resources, model, design).Run();
}

}  // namespace hcov

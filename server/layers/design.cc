#include "server/layers/design.h"

#include <algorithm>
#include <cmath>
#include <string_view>
#include <utility>

#include "core/inference/design.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "server/layers/posterior.h"
#include "server/layers/sampling.h"

namespace hcov::server {
namespace {

// H² pays a pass for each candidate, which costs about what FFT pays for so many rows.
constexpr Index kRowsPerPass = 2;
// The report is one message, of at most 1 MiB.
constexpr Index kMostWarnings = 1000;

// The size of the one survey that calls for the same format as all of these.
Index EquivalentRows(const std::vector<SurveyInput>& candidates) {
  Index largest = 1;
  Index excess = 0;
  for (const SurveyInput& candidate : candidates) {
    largest = std::max(largest, candidate.rows);
    excess += std::max<Index>(candidate.rows - kRowsPerPass, 0);
  }
  return std::max(largest, excess);
}

// The projection stays while the system is built beside it.
double CandidateBytes(Index rows, Index unknowns) { return 1.25 * SystemBytes(rows, unknowns); }

void WarnOfCandidates(Job& job, const std::vector<SurveyScore>& scores, double tolerance) {
  Index warnings = 0;
  for (Index i = 0; i < std::ssize(scores); ++i) {
    const SurveyScore& score = scores[i];
    if (score.failure.empty() && score.error_estimate <= tolerance) continue;
    if (++warnings > kMostWarnings) continue;
    job.Warn(score.failure.empty()
                 ? fmt::format("candidate {}: its inversion has an estimated error of {:.1e}",
                               i + 1, score.error_estimate)
                 : fmt::format("candidate {}: no score; {}", i + 1, score.failure));
  }
  if (warnings <= kMostWarnings) return;
  job.Warn(fmt::format(
      "candidates: {} more have no score or miss the tolerance; score them apart to see why",
      warnings - kMostWarnings));
}

// Scores candidates one at a time, so that memory does not grow with their number.
class Scorer {
 public:
  Scorer(Job& job, const ModelInput& model, const std::vector<SurveyInput>& candidates,
         const DesignGoal& goal)
      : job_(job),
        model_(model),
        candidates_(candidates),
        goal_(goal),
        prior_(job, model, EquivalentRows(candidates)),
        scores_(candidates.size()) {}

  Vector Run() {
    Tighten(CheckCandidates());
    Vector values(std::ssize(scores_));
    double error = 0;
    for (Index i = 0; i < values.size(); ++i) {
      values[i] = scores_[i].value;
      if (scores_[i].failure.empty()) error = std::max(error, scores_[i].error_estimate);
    }
    WarnOfCandidates(job_, scores_, model_.tolerance);
    job_.Conclude(prior_.method(), operator_bytes_, error, model_.tolerance);
    return values;
  }

 private:
  // Refuses bad input before the costly part. Returns the operator tolerance with which to begin.
  double CheckCandidates() {
    // The model's own faults must not be blamed on the first candidate.
    if (model_.field() != nullptr) prior_.GetPoints();
    prior_.Scale();
    double first = 1;
    surveys_.reserve(candidates_.size());
    for (Index i = 0; i < std::ssize(candidates_); ++i) {
      job_.context().Report("checking candidates",
                            static_cast<double>(i) / static_cast<double>(candidates_.size()));
      NamingCandidate(i, [&] { first = std::min(first, Check(candidates_[i])); });
    }
    return first;
  }

  double Check(const SurveyInput& candidate) {
    job_.cache().RequireFits(DescribeSystem(candidate.rows, model_.size()),
                             CandidateBytes(candidate.rows, model_.size()));
    const SurveyLayers& survey = surveys_.emplace_back(job_, prior_, candidate);
    if (candidate.drift.table) survey.MakeDrift();
    if (goal_.by_variance()) survey.RequireVarianceIsDefined();
    return survey.GuessOperatorTolerance(*survey.MakeMeasurement(), survey.MakeNoise());
  }

  void Tighten(double first) {
    try {
      TightenUntil(model_.tolerance, first, prior_.is_exact(),
                   std::bind_front(&Scorer::ScorePending, this));
    } catch (const Error& error) {
      // A second opinion on singular candidates is not worth the scores of all the others.
      const auto is_settled = [&](const SurveyScore& score) {
        return score.error_estimate <= model_.tolerance || !score.failure.empty();
      };
      if (error.code() != ErrorCode::kResourceExhausted ||
          !std::ranges::all_of(scores_, is_settled)) {
        throw;
      }
      job_.Warn(fmt::format("singular candidates were not retried with a tighter operator: {}",
                            error.what()));
    }
  }

  Attempt ScorePending(double operator_tolerance) {
    const double decade = prior_.ChooseDecade(operator_tolerance);
    const Cached<Covariance> covariance = prior_.GetCovariance(decade);
    operator_bytes_ = covariance.total_bytes();
    const auto score = [&](Index i, const Context& context) {
      SurveyScore result;
      NamingCandidate(i, [&] { result = Score(surveys_[i], covariance.value, context); });
      return result;
    };
    const bool may_tighten = decade > 2 * kTightestTolerance;
    return {RescoreSurveys(scores_, model_.tolerance, may_tighten, score, job_.context()), decade};
  }

  SurveyScore Score(const SurveyLayers& survey, const std::shared_ptr<const Covariance>& covariance,
                    const Context& context) const {
    const auto measurement = survey.MakeMeasurement();
    const Noise noise = survey.MakeNoise();
    Drift drift = survey.MakeDrift();
    const std::size_t inputs =
        3 * SparseBytes(*measurement) + 2 * BytesOf(noise.full()) + BytesOf(drift.basis());
    const auto room = job_.Reserve(
        DescribeSystem(survey.rows(), model_.size()),
        CandidateBytes(survey.rows() + drift.terms(), model_.size()) + static_cast<double>(inputs) +
            covariance->WorkspaceBytes(survey.rows(), context.memory_limit));
    return ScoreSurvey(covariance, measurement, noise, std::move(drift), goal_, context);
  }

  Job& job_;
  const ModelInput& model_;
  const std::vector<SurveyInput>& candidates_;
  const DesignGoal& goal_;
  const PriorLayers prior_;
  std::vector<SurveyLayers> surveys_;
  std::vector<SurveyScore> scores_;
  std::size_t operator_bytes_ = 0;
};

}  // namespace

void NamingCandidate(Index index, const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    // A kernel is at fault for all candidates alike.
    if (error.code() == ErrorCode::kCancelled ||
        std::string_view(error.what()).starts_with("kernel:")) {
      throw;
    }
    Fail(error.code(), "candidate {}: {}", index + 1, error.what());
  }
}

Vector ComputeScores(Job& job, const ModelInput& model, const DesignInput& design) {
  Vector storage;
  const auto prior_mean = PriorMeanOf(design.prior_mean, model.size(), storage);
  Require(design.truth || prior_mean.size() == 0,
          "prior_mean: given without a truth; the posterior variance does not depend on it");
  const auto truth = design.truth ? design.truth->AsVector() : Eigen::Map<const Vector>(nullptr, 0);
  const DesignGoal goal = {truth, prior_mean, model.tolerance};
  goal.Check();
  return Scorer(job, model, design.candidates, goal).Run();
}

}  // namespace hcov::server

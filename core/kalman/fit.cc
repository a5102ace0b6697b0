#include "core/kalman/fit.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/fit/several/summit.h"
#include "core/fit/validation.h"
#include "core/kalman/input.h"
#include "core/kalman/series_likelihood.h"
#include "core/model/arrays.h"
#include "core/model/survey_parts.h"

namespace hcov {
namespace {

constexpr Index kLeastView = 64;
constexpr Index kLargestView = 1024;

using Transitions = std::vector<std::shared_ptr<const SparseMatrix>>;

// The series, less what the initial mean and the forcing explain.
Matrix Unexplained(const FilterInput& input, const FilterSteps& steps, const MeasurementMatrix& h,
                   const Transitions& transitions) {
  Matrix data = steps.series;
  Vector mean = input.InitialMean();
  if (mean.size() == 0) mean.setZero(h.cols());
  const Vector own = input.Forcing();
  for (Index t = 0; t < steps.size(); ++t) {
    if (!transitions.empty()) mean = Multiply(*transitions[transitions.size() > 1 ? t : 0], mean);
    if (const Vector& forcing = steps.Forcing(t, own); forcing.size() > 0) mean += forcing;
    data.row(t) -= Multiply(h, mean).transpose();
  }
  RequireIn("prior_mean", mean.allFinite(),
            "it overflows under the transition; F must not grow so fast");
  return data;
}

// For each row of H, how much its datum changes from one time to the next.
Vector TypicalChanges(const Matrix& data) {
  Vector changes = Vector::Zero(data.cols());
  for (Index row = 0; row < data.cols(); ++row) {
    const Vector own = data.col(row)(PresentObservations(data.col(row)));
    const Index count = own.size() - 1;
    if (count == 0) changes[row] = own[0];
    if (count > 0)
      changes[row] = (own.tail(count) - own.head(count)).stableNorm() / std::sqrt(count);
  }
  return changes;
}

class SeriesFitter {
 public:
  SeriesFitter(Resources& resources, const FilterInput& input, const FilterSteps& steps,
               const MeasurementMatrix& h, const std::vector<std::string>& fixed)
      : resources_(resources), input_(input), steps_(steps), terms_(TermsSeenBy(h)) {
    // The search starts from variances that suit the data, in whatever unit the times are.
    const double span = steps.Duration();
    const double interval = span > 0 ? span / static_cast<double>(steps.size()) : 1;
    for (SeenTerm& term : terms_) {
      if (term.is_noise) continue;
      const double root = std::sqrt(interval);
      term.seen =
          term.seen.dense() != nullptr
              ? MeasurementMatrix(Share(RowMatrix(root * *term.seen.dense())))
              : MeasurementMatrix(std::make_shared<const SparseMatrix>(root * *term.seen.sparse()));
    }
    parameters_ = std::make_unique<TermParameters>(resources, terms_, TypicalChanges(steps.series),
                                                   fixed, warnings_);
    RequireIn("series", count_ > parameters_->size(),
              "{} values present, too few; there must be more than the {} free parameters", count_,
              parameters_->size());
  }

  TermFit FitIn(const SeriesView& view) const {
    return With(view, [&](SeriesLikelihood& likelihood) {
      TermFit fit = MaximizeTerms(terms_, *parameters_, likelihood, static_cast<double>(count_),
                                  warnings_, resources_.context());
      const Matrix none = Matrix::Constant(steps_.size(), steps_.series.cols(), std::nan(""));
      FilterLog log = {.standardized = none, .residuals = none};
      likelihood.Run(fit.components, log);
      const CrossValidation forecasts = {steps_.size(), log.residuals.transpose().reshaped(),
                                         log.standardized.transpose().reshaped()};
      fit.result.validation = Completed(forecasts, AllIndices(none.size()), none.size(), 1);
      return fit;
    });
  }

  // What a larger view changes of a fit's log-likelihood, over the number of observations.
  double ChangeIn(const SeriesView& view, const TermFit& fit) const {
    const auto count = static_cast<double>(count_);
    return With(view, [&](SeriesLikelihood& likelihood) {
      return std::abs(likelihood.Evaluate(fit.components).Value(count, 1) -
                      fit.result.log_likelihood) /
             count;
    });
  }

 private:
  std::vector<SeenTerm> TermsSeenBy(const MeasurementMatrix& rows) const {
    std::vector<SeenTerm> terms =
        TermsOfPrior(resources_, input_.model, rows, AllIndices(rows.rows()));
    AddTermsOfNoise(resources_, input_.setup.noise, input_.rows(), AllIndices(input_.rows()),
                    input_.model.tolerance, terms);
    return terms;
  }

  template <typename Work>
  std::invoke_result_t<Work, SeriesLikelihood&> With(const SeriesView& view,
                                                     const Work& work) const {
    std::vector<SeenTerm> terms = TermsSeenBy(view.rows);
    std::vector<Component> initial;
    if (const std::optional<Prior>& given = input_.setup.initial_covariance) {
      for (SeenTerm& term :
           TermsOfPrior(resources_, *given, view.rows, AllIndices(view.rows.rows()))) {
        term.leaf.path.insert(term.leaf.path.begin(), "initial_covariance");
        Prior unit = term.leaf.prior;
        const double multiple = std::exchange(unit.multiple, 1);
        initial.push_back({std::ssize(terms), std::move(unit),
                           fmt::format("initial {}", terms.size()), multiple});
        terms.push_back(std::move(term));
      }
    }
    SeriesLikelihood likelihood(resources_, terms, std::move(initial), view, steps_,
                                input_.setup.initial_scale, input_.model.tolerance);
    return work(likelihood);
  }

  Resources& resources_;
  const FilterInput& input_;
  const FilterSteps& steps_;
  const Index count_ = (!steps_.series.array().isNaN()).count();
  std::vector<SeenTerm> terms_;
  std::vector<std::string> warnings_;
  std::unique_ptr<const TermParameters> parameters_;
};

// The view doubles until the next one agrees with it.
FitResult FitWithTransition(Resources& resources, const SeriesFitter& fitter, const SparseMatrix& h,
                            const Transitions& transitions, Index steps, double tolerance) {
  const auto view_of = [&](Index rank) {
    const auto width = static_cast<double>(std::min(rank + h.rows(), h.cols()));
    Lease room = resources.Reserve(
        fmt::format("transition: a fit in a basis of {}", width),
        8 * width *
            (4 * static_cast<double>(h.cols()) + width * static_cast<double>(transitions.size())));
    return std::pair(ViewThrough(h, transitions, steps, rank, resources.context()),
                     std::move(room));
  };
  Index rank = std::max(kLeastView, 4 * h.rows());
  const Index largest = std::max(kLargestView, rank);
  auto view = view_of(rank);
  while (true) {
    TermFit fit = fitter.FitIn(view.first);
    // Views are tried at the values just found, which costs far less than a fit in each.
    bool has_grown = false;
    double change = 0;
    for (double last = 0; !view.first.is_complete; has_grown = true) {
      auto next = view_of(2 * rank);
      const double total = fitter.ChangeIn(next.first, fit);
      change = std::abs(total - std::exchange(last, total));
      if (change <= tolerance / 2 || rank >= largest) break;
      view = std::move(next);
      rank *= 2;
    }
    if (has_grown) continue;
    fit.result.error_estimate += 2 * change;
    return std::move(fit.result);
  }
}

}  // namespace

FitResult FitFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                    const Series& series, const std::vector<std::string>& fixed) {
  const FilterInput input(prior, setup, &series);
  RequireOrdinary(input.model, "a filter needs");
  RequireIn("series", !series.measurement && !series.noise,
            "it has an H or an R of its own; a fit takes those of the setup");
  const SeriesSteps given(resources, input, series, setup.start);
  const FilterSteps steps = given.steps();
  const PriorSource source(resources, input.model);
  const SurveyParts survey(resources, source, input.SurveyOf());
  survey.GetNoise();
  const Cached<MeasurementMatrix> h = survey.GetMeasurement();
  Transitions transitions(steps.transitions.begin(), steps.transitions.end());
  if (transitions.empty() && input.setup.transition) {
    transitions.push_back(GetSparse(resources, "transition", *input.setup.transition).value);
  }
  const Lease room =
      resources.Reserve(DescribeSystem(h->rows(), h->cols()),
                        static_cast<double>(2 * (LeavesOf(input.model).size() + 1) * h->bytes() +
                                            BytesOf(steps.series)));
  const Matrix data = Unexplained(input, steps, *h.value, transitions);
  const FilterSteps centred = {.series = data, .intervals = steps.intervals};
  const SeriesFitter fitter(resources, input, centred, *h.value, fixed);

  FitResult result =
      transitions.empty()
          ? fitter.FitIn({*h.value}).result
          : FitWithTransition(resources, fitter, *survey.GetSparseMeasurement().value, transitions,
                              steps.size(), input.model.tolerance);
  for (const std::string& warning : result.warnings) resources.Warn(warning);
  resources.NoteBuild();
  resources.Conclude(result.method, 0, result.error_estimate, input.model.tolerance);
  return result;
}

}  // namespace hcov

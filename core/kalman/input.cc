#include "core/kalman/input.h"

#include <cmath>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/survey_parts.h"

namespace hcov {
namespace {

void RequireNoInfinity(const Eigen::Map<const Matrix>& series) {
  for (Index column = 0; column < series.cols(); ++column) {
    for (Index row = 0; row < series.rows(); ++row) {
      RequireIn("series", !std::isinf(series(row, column)),
                "{} in row {}, column {}; values must be finite, or NaN where missing",
                series(row, column), row + 1, column + 1);
    }
  }
}

void CheckTransition(const AnyMatrix& transition, const Prior& model) {
  const auto [rows, columns] = ShapeOf(transition);
  RequireIn("transition", rows == model.size() && columns == rows,
            "{} by {}; it must have a row and a column per {}, {}", rows, columns,
            UnknownUnit(model), model.size());
}

Vector Spread(std::string_view field, const Values& values, Index size) {
  Vector storage;
  Vector spread = SpreadOut(values, size, storage);
  RequireFinite(field, spread);
  return spread;
}

Moment DefaultStart(const Vector& times, bool dated) {
  if (!dated) return {};
  return {times[0] - (times.size() > 1 ? times[1] - times[0] : 1), true};
}

}  // namespace

FilterInput::FilterInput(const Prior& prior, FilterSetup given, const Series* only)
    : model(Checked(prior, kInferenceTolerance)),
      setup(std::move(given)),
      tolerance_is_given(prior.tolerance != 0) {
  CheckLinearSurvey(SurveyOf(), model);
  CheckPriorMean(setup.prior_mean, model);
  RequireIn("initial_scale", std::isfinite(setup.initial_scale) && setup.initial_scale >= 0,
            "{}; it must be finite and at least 0", setup.initial_scale);
  CheckColumn("forcing", setup.forcing.array, model.size(), UnknownUnit(model));
  RequireIn("forcing", std::isfinite(setup.forcing.constant), "{}; it must be finite",
            setup.forcing.constant);
  if (setup.start) {
    RequireIn("start", std::isfinite(setup.start->value), "{}; it must be finite",
              setup.start->value);
  }
  if (std::optional<Prior>& initial = setup.initial_covariance) {
    initial->tolerance = model.tolerance;
    InInitial([&] {
      initial = Checked(*initial, model.tolerance);
      RequireOrdinary(*initial, "a filter needs");
    });
    RequireIn("initial_covariance", initial->size() == model.size(),
              "{} unknowns; it must have those of the process covariance, {}", initial->size(),
              model.size());
  }
  if (!setup.transition && only != nullptr && !only->transitions.empty()) {
    setup.transition = only->transitions[only->transitions.size() / 2];
  }
  if (setup.transition) CheckTransition(*setup.transition, model);
  if (setup.algorithm == FilterAlgorithm::kAuto) {
    setup.algorithm =
        setup.transition ? FilterAlgorithm::kReducedBasis : FilterAlgorithm::kRandomWalk;
  }
  RequireIn("algorithm", setup.algorithm != FilterAlgorithm::kRandomWalk || !setup.transition,
            "random-walk, given with a transition; a random walk must have none");
}

Survey FilterInput::SurveyOf(const Series& series) const {
  return {series.measurement.value_or(setup.measurement),
          series.noise.value_or(setup.noise),
          {.degree = -1}};
}

Array FilterInput::StepsOf(const Series& series) const {
  const Survey survey = SurveyOf(series);
  const Index observations = RowsOf(survey.measurement, model);
  CheckLinearSurvey({survey.measurement, series.noise.value_or(0), survey.drift}, model);
  const bool has_rows = survey.noise.array || survey.noise.covariance;
  RequireIn("noise", series.noise || !has_rows || rows() == observations,
            "not given; the filter's own is for {} observations, and this operator has {}", rows(),
            observations);
  Array values = series.values;
  if (values.is_vector && observations != 1) std::swap(values.rows, values.columns);
  RequireIn("series", values.columns == observations,
            "{} values a step; it must have one per row of the operator, {}", values.columns,
            observations);
  return values;
}

Vector FilterInput::InitialMean() const {
  return Spread("prior_mean", setup.prior_mean, model.size());
}

Vector FilterInput::Forcing() const { return Spread("forcing", setup.forcing, model.size()); }

SeriesSteps::SeriesSteps(Resources& resources, const FilterInput& input, const Series& series,
                         std::optional<Moment> now)
    : values_(input.StepsOf(series)),
      room_{
          resources.Reserve(Describe("series", values_), values_.row_major ? values_.bytes() : 0)},
      table_(values_.AsMatrix(storage_)) {
  RequireNoInfinity(table_);
  TakeTimes(series, now);
  if (series.forcing) TakeForcing(resources, *series.forcing, input.model);
  const Index count = std::ssize(series.transitions);
  RequireIn("transition", count <= 1 || count == table_.rows(),
            "{} matrices; give one for all steps, or one for each of the {}", count, table_.rows());
  RequireIn("transition", count == 0 || input.setup.algorithm != FilterAlgorithm::kRandomWalk,
            "given for a step of a random walk; create the filter with a typical transition");
  for (const AnyMatrix& transition : series.transitions) {
    CheckTransition(transition, input.model);
    transitions_.push_back(GetSparse(resources, "transition", transition).value);
  }
  if (series.measurement) {
    measurement_ =
        SurveyParts(resources, PriorSource(resources, input.model), input.SurveyOf(series))
            .GetSparseMeasurement();
  }
  if (series.noise) noise_ = GetNoise(resources, *series.noise);
}

FilterSteps SeriesSteps::steps() const {
  return {table_, measurement_.value.get(), noise_.value.get(), intervals_, forcing_, transitions_};
}

void SeriesSteps::TakeTimes(const Series& series, std::optional<Moment> now) {
  const Index count = table_.rows();
  end_ = now.value_or(Moment());
  if (!series.times || count == 0) {
    times_.resize(count);
    for (double& time : times_) time = end_.value += 1;
    return;
  }
  CheckColumn("times", series.times, count, "step");
  times_ = series.times->AsVector();
  RequireFinite("times", times_);
  for (Index t = 1; t < count; ++t) {
    RequireIn(
        "times", times_[t] > times_[t - 1],
        "that of step {} is not after that of step {}; sort the steps by time, and join those "
        "of one time into one",
        t + 1, t);
  }
  const Moment start = now.value_or(DefaultStart(times_, series.dated));
  const auto kind = [](bool dated) { return dated ? "dates" : "numbers"; };
  RequireIn("times", start.is_date == series.dated, "{}, but the filter's are {}; give {} too",
            kind(series.dated), kind(start.is_date), kind(start.is_date));
  RequireIn("times", times_[0] >= start.value,
            "the first lies {:g} before the filter's start or last step; give later times, or an "
            "earlier start",
            start.value - times_[0]);
  double last = 1;
  for (Index t = 0; t < count; ++t) {
    const double before = t > 0 ? times_[t - 1] : start.value;
    const double interval = times_[t] - before;
    RequireIn("times", std::isfinite(interval), "their differences overflow; use a larger unit");
    // Even times differ by their rounding, which would keep a gain from ever settling.
    const double rounding = 4 * kEpsilon * std::max(std::abs(before), std::abs(times_[t]));
    if (std::abs(interval - last) > std::min(rounding, 1e-6 * last)) last = interval;
    intervals_.push_back(last);
  }
  end_ = {times_[count - 1], series.dated};
}

void SeriesSteps::TakeForcing(Resources& resources, const Array& forcing, const Prior& model) {
  const bool is_steady = forcing.columns == 1 && forcing.rows == model.size();
  RequireIn("forcing",
            is_steady || (forcing.rows == table_.rows() && forcing.columns == model.size()),
            "{} by {}; it must have a value per {}, {}, or a row of those for each of the {} steps",
            forcing.rows, forcing.columns, UnknownUnit(model), model.size(), table_.rows());
  room_.push_back(resources.Reserve(Describe("forcing", forcing), 2 * forcing.bytes()));
  const Eigen::Map<const Matrix> stored(forcing.raw.data<double>(),
                                        forcing.row_major ? forcing.columns : forcing.rows,
                                        forcing.row_major ? forcing.rows : forcing.columns);
  RequireIn("forcing", stored.allFinite(), "a value is NaN or infinite; all must be finite");
  for (Index t = 0; t < (is_steady ? 1 : forcing.rows); ++t) {
    forcing_.push_back(is_steady || forcing.row_major ? Vector(stored.col(t))
                                                      : Vector(stored.row(t)));
  }
}

}  // namespace hcov

#include "core/kalman/run.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/dense_fallback.h"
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

}  // namespace

FilterInput::FilterInput(const Prior& prior, FilterSetup given)
    : model(Checked(prior, kInferenceTolerance)),
      setup(std::move(given)),
      tolerance_is_given(prior.tolerance != 0) {
  CheckLinearSurvey(SurveyOf(), model);
  CheckPriorMean(setup.prior_mean, model);
  RequireIn("initial_scale", std::isfinite(setup.initial_scale) && setup.initial_scale >= 0,
            "{}; it must be finite and at least 0", setup.initial_scale);
  if (setup.transition) {
    const auto [rows, columns] = ShapeOf(*setup.transition);
    RequireIn("transition", rows == model.size() && columns == rows,
              "{} by {}; it must have a row and a column per {}, {}", rows, columns,
              UnknownUnit(model), model.size());
  }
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

FilterAnswer RunFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                       const FilterWork& work) {
  FilterInput input(prior, setup);
  RequireIn("ahead", work.ahead >= 0, "{}; it must be at least 0", work.ahead);
  const Series series = work.series.value_or(Series{Matrix(0, input.rows())});
  const Array values = work.series ? input.StepsOf(series) : series.values;
  const Lease room =
      resources.Reserve(Describe("series", values), values.row_major ? values.bytes() : 0);
  Matrix storage;
  const auto table = values.AsMatrix(storage);
  RequireNoInfinity(table);
  Cached<SparseMatrix> measurement;
  if (series.measurement) {
    measurement =
        SurveyParts(resources, PriorSource(resources, input.model), input.SurveyOf(series))
            .GetSparseMeasurement();
  }
  const Cached<Noise> noise = series.noise ? GetNoise(resources, *series.noise) : Cached<Noise>();
  const FilterSteps given = {table, measurement.value.get(), noise.value.get()};
  const FilterSteps* steps = table.rows() > 0 ? &given : nullptr;

  RequireOrdinary(input.model, "a filter needs");
  FilterAnswer answer;
  if (input.setup.algorithm != FilterAlgorithm::kRandomWalk) {
    // The basis limits the accuracy, so a dense operator would not help.
    answer = RunTransition(resources, input, work, steps);
  } else if (work.saved != nullptr || !work.series) {
    answer = RunWalk(resources, input, work, steps);
  } else {
    WithDenseFallback(resources, Prior(input.model), input.model.size(), [&](const Prior& tried) {
      input.model.method = tried.method;
      answer = RunWalk(resources, input, work, steps);
    });
  }
  RequireFiniteResult(answer.estimate.mean);
  RequireFiniteResult(answer.estimate.variance);
  return answer;
}

}  // namespace hcov

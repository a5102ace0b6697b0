#include "server/rpc/filter_messages.h"

#include <cmath>

#include "core/base/validate.h"
#include "proto/wire.h"
#include "server/layers/survey.h"
#include "server/rpc/by_digest.h"
#include "server/rpc/decode.h"

namespace hcov::server {
namespace {

void RequireNoDrift(const v1::Survey& survey) {
  Require(survey.drift().form_case() == v1::Drift::FORM_NOT_SET ||
              survey.drift().trend() == v1::TREND_NONE,
          "drift: given; a filter's mean at step 0 is known, so it must have none");
}

SurveyInput DecodeFilterSurvey(const ArrayDecoder& arrays, const v1::Survey& survey,
                               const ModelInput& model) {
  RequireNoDrift(survey);
  SurveyInput input = DecodeSurvey(arrays, survey, model);
  input.drift = {.degree = -1};
  return input;
}

void DecodeTransition(const ArrayDecoder& arrays, const v1::Matrix& transition,
                      FilterInput& input) {
  if (transition.storage_case() == v1::Matrix::STORAGE_NOT_SET) return;
  const MatrixInput matrix = arrays.AnyMatrix("transition", transition);
  const Index size = input.model.size();
  Require(matrix.rows == size && matrix.columns == size,
          "transition: {} by {}; it must have a row and a column per {}, {}", matrix.rows,
          matrix.columns, UnknownUnit(input.model), size);
  input.transition = matrix.storage;
}

FilterAlgorithm DecodeAlgorithm(v1::FilterAlgorithm algorithm, bool has_transition) {
  Require(v1::FilterAlgorithm_IsValid(algorithm),
          "algorithm: {}; it must be a value of hcov.v1.FilterAlgorithm",
          static_cast<int>(algorithm));
  static_assert(static_cast<int>(FilterAlgorithm::kCrossCovariance) == v1::FilterAlgorithm_MAX,
                "both are numbered alike");
  if (algorithm == v1::FILTER_ALGORITHM_UNSPECIFIED) {
    return has_transition ? FilterAlgorithm::kReducedBasis : FilterAlgorithm::kRandomWalk;
  }
  Require(algorithm != v1::FILTER_ALGORITHM_RANDOM_WALK || !has_transition,
          "algorithm: random-walk, given with a transition; a random walk must have none");
  return static_cast<FilterAlgorithm>(algorithm);
}

bool HasMeasurement(const v1::Survey& survey) {
  return survey.measurement_case() != v1::Survey::MEASUREMENT_NOT_SET;
}

bool HasNoise(const v1::Survey& survey) {
  return survey.noise().form_case() != v1::Noise::FORM_NOT_SET;
}

// The filter's own survey, with the H and R of `changes` where it gives them.
SurveyInput Amend(const ArrayDecoder& arrays, const v1::Survey& changes,
                  const FilterInput& filter) {
  RequireNoDrift(changes);
  SurveyInput survey = filter.survey;
  if (HasMeasurement(changes)) survey = DecodeFilterSurvey(arrays, changes, filter.model);
  survey.noise = HasNoise(changes)
                     ? DecodeNoise(arrays, changes.noise(), survey.rows, "observation")
                     : filter.survey.noise;
  Require(!survey.noise.array || survey.noise.array->rows == survey.rows,
          "noise: not given; the filter's own is for {} observations, and this operator has {}",
          filter.survey.rows, survey.rows);
  return survey;
}

DenseInput DecodeSeries(const ArrayDecoder& arrays, const v1::Array& array, Index observations) {
  DenseInput series = arrays.Dense("series", array);
  // With one observation a step, a vector is as good as a column.
  if (series.is_vector && observations != 1) std::swap(series.rows, series.columns);
  Require(series.columns == observations,
          "series: {} values a step; it must have one per row of the operator, {}", series.columns,
          observations);
  return series;
}

void RequireNoInfinity(const Eigen::Map<const Matrix>& series) {
  for (Index column = 0; column < series.cols(); ++column) {
    for (Index row = 0; row < series.rows(); ++row) {
      Require(!std::isinf(series(row, column)),
              "series: {} in row {}, column {}; values must be finite, or NaN where missing",
              series(row, column), row + 1, column + 1);
    }
  }
}

}  // namespace

FilterInput DecodeFilter(const ArrayDecoder& arrays, const v1::FilterSetup& setup,
                         ModelInput model) {
  FilterInput input;
  input.survey = DecodeFilterSurvey(arrays, setup.survey(), model);
  input.prior_mean = DecodePriorMean(arrays, setup.prior_mean(), model);
  input.model = std::move(model);
  input.initial_scale = setup.initial_scale();
  Require(std::isfinite(input.initial_scale) && input.initial_scale >= 0,
          "initial_scale: {}; it must be finite and at least 0", input.initial_scale);
  DecodeTransition(arrays, setup.transition(), input);
  input.algorithm = DecodeAlgorithm(setup.algorithm(), input.transition.has_value());
  return input;
}

v1::CreateFilterRequest DescribeFilter(const v1::Model& source, const FilterInput& input,
                                       HeldArrays& arrays) {
  v1::CreateFilterRequest description;
  v1::Model& model = *description.mutable_model();
  model = ByDigest(source, input.model, arrays);
  model.set_method(source.method());
  model.set_tolerance(input.model.tolerance);

  v1::FilterSetup& setup = *description.mutable_setup();
  Refer(input.survey, *setup.mutable_survey(), arrays);
  if (const auto* values = std::get_if<DenseInput>(&input.prior_mean)) {
    RequireFinite("prior_mean", values->AsVector());
    Refer(*values, *setup.mutable_prior_mean()->mutable_values(), arrays);
  } else {
    setup.mutable_prior_mean()->set_constant(std::get<double>(input.prior_mean));
  }
  setup.set_initial_scale(input.initial_scale);
  if (input.transition) {
    std::visit([&](const auto& matrix) { Refer(matrix, *setup.mutable_transition(), arrays); },
               *input.transition);
  }
  setup.set_algorithm(static_cast<v1::FilterAlgorithm>(input.algorithm));
  return description;
}

SeriesInput::SeriesInput(Job& job, const ArrayDecoder& arrays, const v1::Array& series,
                         const v1::Survey& changes, const FilterInput& filter)
    : job_(job),
      filter_(filter),
      has_measurement_(HasMeasurement(changes)),
      has_noise_(HasNoise(changes)),
      survey_(Amend(arrays, changes, filter)),
      series_(DecodeSeries(arrays, series, survey_.rows)),
      room_(job.Reserve(series_.Describe(), series_.row_major ? series_.bytes() : 0)),
      values_(series_.AsMatrix(storage_)) {}

// Not MakeKey, whose keys a release may change: this digest is kept with the filter.
std::string SeriesInput::Digest(Index first_step) const {
  v1::Survey survey;
  HeldArrays unused;
  Refer(survey_, survey, unused);
  return wire::Digest(fmt::format("{} {} {} {}", first_step, size(),
                                  wire::Digest(wire::AsBytes(values_.data(), values_.size())),
                                  survey.SerializeAsString()));
}

FilterSteps SeriesInput::steps() {
  RequireNoInfinity(values_);
  if (has_measurement_ || has_noise_) {
    ModelInput model = filter_.model;
    model.method = Method::kDense;  // Spares the choice of a format.
    const PriorLayers prior(job_, model, 0);
    const SurveyLayers layers(job_, prior, survey_);
    if (has_measurement_) measurement_ = layers.GetMeasurement();
    if (has_noise_) noise_ = layers.GetNoise();
  }
  return {values_, measurement_.value.get(), noise_.value.get()};
}

}  // namespace hcov::server

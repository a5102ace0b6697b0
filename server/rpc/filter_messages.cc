#include "server/rpc/filter_messages.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/digest/sha256.h"
#include "core/model/keys.h"
#include "core/model/survey_parts.h"
#include "proto/wire.h"
#include "server/rpc/by_digest.h"
#include "server/rpc/decode.h"

namespace hcov::server {
namespace {

Survey DecodeWithoutDrift(const ArrayDecoder& arrays, const v1::Survey& survey) {
  RequireIn(
      "drift",
      (survey.drift().form_case() == v1::Drift::FORM_NOT_SET && survey.drift().parts_size() == 0) ||
          survey.drift().trend() == v1::TREND_NONE,
      "given; a filter's mean at step 0 is known, so it must have none");
  return DecodeSurvey(arrays, survey);
}

void ReferToValues(std::string_view field, const Values& values, v1::PriorMean& message,
                   HeldArrays& arrays) {
  if (!values.array) return message.set_constant(values.constant);
  RequireFinite(field, values.array->AsVector());
  Refer(*values.array, *message.mutable_values(), arrays);
}

}  // namespace

FilterSetup DecodeSetup(const ArrayDecoder& arrays, const v1::FilterSetup& setup) {
  RequireIn("algorithm", v1::FilterAlgorithm_IsValid(setup.algorithm()),
            "{}; it must be a value of hcov.v1.FilterAlgorithm",
            static_cast<int>(setup.algorithm()));
  static_assert(static_cast<int>(FilterAlgorithm::kCrossCovariance) == v1::FilterAlgorithm_MAX,
                "both are numbered alike");
  const Survey survey = DecodeWithoutDrift(arrays, setup.survey());
  std::optional<AnyMatrix> transition;
  if (setup.transition().storage_case() != v1::Matrix::STORAGE_NOT_SET) {
    transition = arrays.DenseOrSparse("transition", setup.transition());
  }
  FilterSetup result = {survey.measurement,
                        survey.noise,
                        DecodePriorMean(arrays, setup.prior_mean()),
                        setup.initial_scale(),
                        std::move(transition),
                        static_cast<FilterAlgorithm>(setup.algorithm())};
  if (setup.has_initial_covariance()) {
    result.initial_covariance =
        InInitial([&] { return DecodeModel(arrays, setup.initial_covariance()); });
  }
  const v1::PriorMean& forcing = setup.forcing();
  result.forcing = forcing.has_values() ? Values(arrays.Dense("forcing", forcing.values()))
                                        : Values(forcing.constant());
  if (setup.has_start()) result.start = {setup.start().value(), setup.start().is_date()};
  return result;
}

FilterOutputs DecodeOutputs(const ArrayDecoder& arrays, const v1::FilterOutputs& outputs) {
  FilterOutputs result = {outputs.mean(), outputs.variance(), outputs.innovations()};
  if (outputs.has_aggregates()) result.aggregates = DecodeAggregates(arrays, outputs.aggregates());
  return result;
}

int VersionFor(const v1::CreateFilterRequest& description) {
  const v1::FilterSetup& setup = description.setup();
  if (setup.has_initial_covariance() || setup.has_forcing() || setup.has_start()) return 2;
  return std::max(VersionFor(description.model()), VersionFor(setup.survey()));
}

Series DecodeSeries(const ArrayDecoder& arrays, const v1::Array& series, const v1::Survey& changes,
                    const v1::Schedule& schedule) {
  const Survey survey = DecodeWithoutDrift(arrays, changes);
  Series result = {.values = arrays.Dense("series", series), .dated = schedule.dated()};
  if (schedule.has_times()) result.times = arrays.Dense("times", schedule.times());
  if (schedule.has_forcing()) result.forcing = arrays.Dense("forcing", schedule.forcing());
  for (const v1::Matrix& transition : schedule.transitions()) {
    result.transitions.push_back(arrays.DenseOrSparse("transition", transition));
  }
  if (changes.measurement_case() != v1::Survey::MEASUREMENT_NOT_SET || changes.joint_size() > 0) {
    result.measurement = survey.measurement;
  }
  const auto has_noise = [](const auto& message) {
    return message.noise().form_case() != v1::Noise::FORM_NOT_SET || message.noise().has_model();
  };
  if (has_noise(changes) || std::ranges::any_of(changes.joint(), has_noise))
    result.noise = survey.noise;
  return result;
}

v1::CreateFilterRequest DescribeFilter(const FilterInput& input, HeldArrays& arrays) {
  v1::CreateFilterRequest description;
  v1::Model& model = *description.mutable_model();
  model = ByDigest(input.model, /*with_methods=*/true, arrays);
  model.set_method(static_cast<v1::Method>(input.model.method));
  model.set_tolerance(input.model.tolerance);

  v1::FilterSetup& setup = *description.mutable_setup();
  const FilterSetup& given = input.setup;
  Refer(Survey{given.measurement, given.noise}, *setup.mutable_survey(), arrays);
  ReferToValues("prior_mean", given.prior_mean, *setup.mutable_prior_mean(), arrays);
  setup.set_initial_scale(given.initial_scale);
  if (given.transition) Refer(*given.transition, *setup.mutable_transition(), arrays);
  setup.set_algorithm(static_cast<v1::FilterAlgorithm>(given.algorithm));
  if (given.initial_covariance) {
    v1::Model& initial = *setup.mutable_initial_covariance();
    initial = ByDigest(*given.initial_covariance, /*with_methods=*/true, arrays);
    initial.set_method(static_cast<v1::Method>(given.initial_covariance->method));
  }
  if (given.forcing.array || given.forcing.constant != 0) {
    ReferToValues("forcing", given.forcing, *setup.mutable_forcing(), arrays);
  }
  if (given.start) {
    setup.mutable_start()->set_value(given.start->value);
    setup.mutable_start()->set_is_date(given.start->is_date);
  }
  return description;
}

// Not MakeKey, whose keys a release may change: this digest is kept with the filter.
std::string DigestOfSteps(Resources& resources, const FilterInput& input, const Series& series,
                          Index first_step) {
  const Array values = input.StepsOf(series);
  v1::Survey survey;
  HeldArrays unused;
  Refer(input.SurveyOf(series), survey, unused);
  v1::Schedule schedule;
  if (series.times) Refer(*series.times, *schedule.mutable_times(), unused);
  schedule.set_dated(series.dated);
  if (series.forcing) Refer(*series.forcing, *schedule.mutable_forcing(), unused);
  for (const AnyMatrix& transition : series.transitions)
    Refer(transition, *schedule.add_transitions(), unused);
  return Sha256(fmt::format("{} {} {} {}{}", first_step, values.rows,
                            ContentDigest(resources, values), survey.SerializeAsString(),
                            schedule.SerializeAsString()));
}

}  // namespace hcov::server

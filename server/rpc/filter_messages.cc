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
  return {survey.measurement,
          survey.noise,
          DecodePriorMean(arrays, setup.prior_mean()),
          setup.initial_scale(),
          std::move(transition),
          static_cast<FilterAlgorithm>(setup.algorithm())};
}

Series DecodeSeries(const ArrayDecoder& arrays, const v1::Array& series,
                    const v1::Survey& changes) {
  const Survey survey = DecodeWithoutDrift(arrays, changes);
  Series result = {arrays.Dense("series", series)};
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
  const auto& [measurement, noise, prior_mean, initial_scale, transition, algorithm] = input.setup;
  Refer(Survey{measurement, noise}, *setup.mutable_survey(), arrays);
  if (prior_mean.array) {
    RequireFinite("prior_mean", prior_mean.array->AsVector());
    Refer(*prior_mean.array, *setup.mutable_prior_mean()->mutable_values(), arrays);
  } else {
    setup.mutable_prior_mean()->set_constant(prior_mean.constant);
  }
  setup.set_initial_scale(initial_scale);
  if (transition) Refer(*transition, *setup.mutable_transition(), arrays);
  setup.set_algorithm(static_cast<v1::FilterAlgorithm>(algorithm));
  return description;
}

// Not MakeKey, whose keys a release may change: this digest is kept with the filter.
std::string DigestOfSteps(Resources& resources, const FilterInput& input, const Series& series,
                          Index first_step) {
  const Array values = input.StepsOf(series);
  v1::Survey survey;
  HeldArrays unused;
  Refer(input.SurveyOf(series), survey, unused);
  return Sha256(fmt::format("{} {} {} {}", first_step, values.rows,
                            ContentDigest(resources, values), survey.SerializeAsString()));
}

}  // namespace hcov::server

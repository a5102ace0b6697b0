#include "core/fit/fit.h"

#include <fmt/format.h>

#include <algorithm>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/fit/form.h"
#include "core/fit/maximize.h"
#include "core/fit/several/fit.h"
#include "core/model/observations.h"
#include "core/model/one_kernel.h"
#include "core/model/parts.h"
#include "core/model/site_unknowns.h"
#include "core/model/survey_parts.h"
#include "core/posterior/kriging/shared_drift.h"

namespace hcov {
namespace {

// y − H s₀. `measurement` is null for H = I.
Vector Unexplained(const Observations& data, const MeasurementMatrix* measurement) {
  if (data.prior_mean().size() == 0) return data.values();
  const Vector explained = measurement != nullptr
                               ? Vector(Multiply(*measurement, data.prior_mean()))
                               : Vector(data.prior_mean());
  RequireFinite("prior_mean", explained);
  return data.values() - explained;
}

// The prior as one kernel, with its terms in the order given, if the search for one kernel serves.
std::optional<Prior> AsWrittenKernel(const Prior& model, const Survey& survey,
                                     const FitOptions& options) {
  const bool at_points = std::holds_alternative<std::monostate>(survey.measurement);
  // Through an H, the terms of a sum each keep their own projection.
  if (survey.noise.covariance || (model.parts() && !at_points)) return std::nullopt;
  const auto is_stationary = [](const Member& leaf) {
    const Field* field = leaf.prior.field();
    return field != nullptr && !field->zone && !field->varies();
  };
  if (!std::ranges::all_of(LeavesOf(model), is_stationary)) return std::nullopt;
  std::optional<Prior> one = AsOneKernel(model);
  if (!one) return std::nullopt;
  auto& field = std::get<Field>(one->source);
  if (model.field() && model.multiple == 1) {
    if (!options.expression.empty()) field.expression = options.expression;
    return one;
  }
  std::vector<std::string> terms;
  for (const Member& leaf : LeavesOf(model)) {
    const Field& own = *leaf.prior.field();
    terms.push_back(Multiplied(own.kernel, own.expression, leaf.prior.multiple));
  }
  field.expression = fmt::format("({})", fmt::join(terms, ")+("));
  field.kernel = Kernel::Parse(field.expression);
  return one;
}

// From a term for each product to one for each prior of a sum.
std::vector<FittedTerm> Regrouped(const std::vector<FittedTerm>& products, const Prior& model) {
  std::vector<FittedTerm> terms;
  auto next = products.begin();
  for (const Member& leaf : LeavesOf(model)) {
    std::vector<std::string> own;
    for (std::size_t count = leaf.prior.field()->kernel.products().size();
         count > 0 && next != products.end(); --count) {
      own.push_back((next++)->kernel);
    }
    const std::string sum =
        own.empty() ? "nugget(variance=0)" : fmt::format("{}", fmt::join(own, "+"));
    terms.push_back({Kernel::Parse(sum).ToString()});
  }
  return terms;
}

FitResult FitKernel(Resources& resources, const Prior& model, const Survey& survey,
                    const Observations& observations, FitOptions options) {
  options.expression = model.field()->expression;
  const Index rows = RowsOf(survey.measurement, model);
  const PriorSource source(resources, model);
  const SurveyParts parts(resources, source, survey);
  const Cached<Points> points = source.GetPoints();
  const bool at_points = std::holds_alternative<std::monostate>(survey.measurement);
  const auto measurement = at_points ? Cached<SparseMatrix>() : parts.GetSparseMeasurement();
  std::optional<MeasurementMatrix> h;
  if (measurement) h.emplace(measurement.value);
  const Cached<Noise> noise = parts.GetNoise();
  // Point data get the polynomial that kriging will give them.
  const bool unwraps = at_points && !survey.drift.table && survey.drift.degree > 0 &&
                       points->system() == CoordinateSystem::kLonLat;
  const Drift drift = unwraps ? Drift::Polynomial(WithoutSeam(*points.value), survey.drift.degree)
                              : parts.MakeDrift();
  const Lease room = resources.Reserve(
      fmt::format("observations: a fit to {} of them", observations.present().size()),
      static_cast<double>(noise.bytes) +
          8 * static_cast<double>((drift.terms() + 2) * model.size() + 6 * rows));
  FitResult result = Maximize(resources,
                              {.points = *points.value,
                               .kernel = model.field()->kernel,
                               .scale = source.Scale(),
                               .measurement = measurement.value.get(),
                               .noise = *noise.value,
                               .drift = drift,
                               .observations = Unexplained(observations, h ? &*h : nullptr),
                               .method = model.method,
                               .tolerance = model.tolerance},
                              options);
  result.noise_terms = {{.multiple = result.noise}};
  return result;
}

FitResult FitAnyModel(Resources& resources, const Prior& model, Survey survey,
                      const Observations& observations, const FitOptions& options) {
  const bool at_points = std::holds_alternative<std::monostate>(survey.measurement);
  if (at_points) {
    survey.measurement = SparseArray(Selection(AllIndices(model.size()), model.size()));
  }
  const PriorSource source(resources, Lowered(model));
  const SurveyParts parts(resources, source, survey);
  parts.RequireVarianceIsDefined();
  parts.GetNoise();
  const Cached<MeasurementMatrix> h = parts.GetMeasurement();
  const Drift drift = parts.MakeDrift();
  const Lease room = resources.Reserve(
      fmt::format("observations: a fit to {} of them", observations.present().size()),
      static_cast<double>((LeavesOf(model).size() + 2) * h->bytes()));
  return FitTerms(resources, model, *h.value, survey.noise, drift,
                  Unexplained(observations, h.value.get()), options, at_points);
}

}  // namespace

FitResult Fit(Resources& resources, const Prior& prior, const Survey& given, const Data& given_data,
              const FitOptions& options) {
  Prior model = Checked(prior, kAlgebraTolerance);
  RequireIn("covariance",
            model.field() || model.factors() || model.parts() || given.noise.covariance,
            "an explicit matrix has no parameters to fit; give a kernel and its points");
  RequireIn("folds", options.folds == 0 || options.folds >= 2,
            "{}; it must be 2 or more, or 0 to let the server choose", options.folds);
  RequireIn("observations", given_data.observations.has_value(), "not given; a fit needs them");
  Survey survey = given;
  Data data = given_data;
  if (HasSites(given.measurement)) {
    const Survey joint = {AsJoint(given.measurement), given.noise, given.drift};
    CheckSurvey(joint, data, model);
    if (std::holds_alternative<Sites>(given.measurement)) {
      MoveToSites(resources, model, survey, data);
    } else {
      SitesAsUnknowns extended(resources, model, joint, data);
      model = std::move(extended.paired);
      survey = std::move(extended.survey);
      data = std::move(extended.data);
    }
  }
  CheckSurvey(survey, data, Lowered(model));
  const Observations observations(resources, data, RowsOf(survey.measurement, model), model);

  const std::optional<Prior> one = AsWrittenKernel(model, survey, options);
  FitResult result = one ? FitKernel(resources, *one, survey, observations, options)
                         : FitAnyModel(resources, model, survey, observations, options);
  if (one) result.prior_terms = Regrouped(result.prior_terms, model);
  RequireFiniteResult(result.drift);
  for (const std::string& warning : result.warnings) resources.Warn(warning);
  resources.NoteBuild();
  resources.Conclude(result.method, 0, result.error_estimate, model.tolerance);
  return result;
}

}  // namespace hcov

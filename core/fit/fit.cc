#include "core/fit/fit.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/fit/maximize.h"
#include "core/model/observations.h"
#include "core/model/survey_parts.h"
#include "core/posterior/kriging/shared_drift.h"

namespace hcov {
namespace {

// y − H s₀. `measurement` is null for H = I.
Vector Unexplained(const Observations& data, const SparseMatrix* measurement) {
  if (data.prior_mean().size() == 0) return data.values();
  const Vector explained =
      measurement != nullptr ? Vector(*measurement * data.prior_mean()) : Vector(data.prior_mean());
  RequireFinite("prior_mean", explained);
  return data.values() - explained;
}

}  // namespace

FitResult Fit(Resources& resources, const Prior& prior, const Survey& survey, const Data& data,
              const FitOptions& options) {
  const Prior model = Checked(prior, kAlgebraTolerance);
  RequireSpaceOnly(model, "fitting");
  RequireIn("covariance", model.field() != nullptr,
            "an explicit matrix has no parameters to fit; give a kernel and its points");
  RequireIn("sites", !std::holds_alternative<Sites>(survey.measurement),
            "given; a fit takes them as the points of its prior, with no measurement");
  RequireIn("folds", options.folds == 0 || options.folds >= 2,
            "{}; it must be 2 or more, or 0 to let the server choose", options.folds);
  RequireIn("observations", data.observations.has_value(), "not given; a fit needs them");
  CheckSurvey(survey, data, model);
  const Index rows = RowsOf(survey.measurement, model);
  const Observations observations(resources, data, rows, model.size());
  const PriorSource source(resources, model);
  const SurveyParts parts(resources, source, survey);
  const Cached<Points> points = source.GetPoints();
  const bool at_points = std::holds_alternative<std::monostate>(survey.measurement);
  const auto measurement = at_points ? Cached<SparseMatrix>() : parts.GetSparseMeasurement();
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
                               .observations = Unexplained(observations, measurement.value.get()),
                               .method = model.method,
                               .tolerance = model.tolerance},
                              options);
  RequireFiniteResult(result.drift);
  for (const std::string& warning : result.warnings) resources.Warn(warning);
  resources.NoteBuild();
  resources.Conclude(result.method, 0, result.error_estimate, model.tolerance);
  return result;
}

}  // namespace hcov

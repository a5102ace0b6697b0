#include "server/layers/fit.h"

#include "core/base/validate.h"
#include "core/inference/kriging/shared_drift.h"
#include "core/inference/mean.h"
#include "server/layers/sampling.h"
#include "server/layers/survey.h"

namespace hcov::server {
namespace {

// y − H s₀. `measurement` is null for H = I.
Vector Unexplained(const DataInput& data, const SparseMatrix* measurement, Index unknowns) {
  Vector values = data.observations.AsVector();
  Vector storage;
  const auto prior_mean = PriorMeanOf(data.prior_mean, unknowns, storage);
  if (prior_mean.size() == 0) return values;
  RequireFinite("prior_mean", prior_mean);
  const Vector explained = measurement != nullptr ? Vector(*measurement * prior_mean) : prior_mean;
  RequireFinite("prior_mean", explained);
  return values - explained;
}

// Point data get the polynomial that kriging will give them.
Drift MakeDrift(const SurveyLayers& survey, const FitInput& input, const Points& points) {
  const DriftInput& drift = input.survey.drift;
  if (!input.at_points || drift.table || drift.degree <= 0 ||
      points.system() != CoordinateSystem::kLonLat) {
    return survey.MakeDrift();
  }
  return Drift::Polynomial(WithoutSeam(points), drift.degree);
}

}  // namespace

Fitting ComputeFit(Job& job, const ModelInput& model, const FitInput& input) {
  const Index rows = input.survey.rows;
  const Index present = std::ssize(PresentObservations(input.data.observations.AsVector()));
  if (present < rows) {
    job.Warn(fmt::format("observations: dropped {} of {} as missing", rows - present, rows));
  }
  // The fit chooses its own format. Naming one spares these layers the choice.
  ModelInput geometry = model;
  geometry.method = Method::kDense;
  const PriorLayers prior(job, geometry, rows);
  const SurveyLayers survey(job, prior, input.survey);
  const Cached<Points> points = prior.GetPoints();
  const auto measurement = input.at_points ? Cached<SparseMatrix>() : survey.GetMeasurement();
  const Cached<Noise> noise = survey.GetNoise();
  const Drift drift = MakeDrift(survey, input, *points.value);

  const std::string what = fmt::format("observations: a fit to {} of them", present);
  const auto reserve = [&](double bytes) {
    return std::shared_ptr<void>(new Cache::Reservation(job.Reserve(what, bytes)));
  };
  const auto fit = [&] {
    return std::make_shared<const FitResult>(
        Fit({.points = *points.value,
             .kernel = model.field()->kernel,
             .scale = prior.Scale(),
             .measurement = measurement.value.get(),
             .noise = *noise.value,
             .drift = drift,
             .observations = Unexplained(input.data, measurement.value.get(), model.size()),
             .expression = input.expression},
            {.fixed = input.fixed,
             .folds = input.folds,
             .method = model.method,
             .tolerance = model.tolerance,
             .reserve = reserve},
            job.context()));
  };
  const double input_bytes = static_cast<double>(noise.bytes) +
                             8 * static_cast<double>((drift.terms() + 2) * model.size() + 6 * rows);
  const auto result =
      job.LoadOrBuild<FitResult>({}, {.what = what,
                                      .build_bytes = input_bytes,
                                      .build = fit,
                                      .is_worth_saving = [](const FitResult&) { return false; }});
  for (const std::string& warning : result->warnings) job.Warn(warning);
  job.Conclude(result->method, 0, result->error_estimate, model.tolerance);
  return {result, drift.names()};
}

}  // namespace hcov::server

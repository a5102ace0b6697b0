#include "server/layers/survey.h"

#include <cmath>

#include "core/geometry/rays.h"
#include "core/inference/posterior.h"
#include "proto/wire.h"
#include "server/layers/noise.h"

namespace hcov::server {
namespace {

// A value and its column, in the matrix and in two stages of putting it together.
constexpr double kBytesPerEntry = 48;

Key MeasurementKey(const SurveyInput& survey, Job& job) {
  if (const auto* sparse = std::get_if<SparseInput>(&survey.measurement)) {
    return MakeKey("measurement", KeyOf(*sparse));
  }
  if (const auto* dense = std::get_if<DenseInput>(&survey.measurement)) {
    return MakeKey("measurement", KeyOf(*dense, job));
  }
  const auto& rays = std::get<RaysInput>(survey.measurement);
  return MakeKey("rays", KeyOf(rays.grid), KeyOf(rays.endpoints, job));
}

// About how many cells the rays cross. std::fmin passes over NaN, which tracing then refuses.
double CountCrossings(const Grid& grid, const Matrix& endpoints) {
  double crossings = 0;
  for (int a = 0; a < grid.dimension(); ++a) {
    const GridAxis& axis = grid.axes()[a];
    for (Index ray = 0; ray < endpoints.rows(); ++ray) {
      const double span = std::abs(endpoints(ray, a) - endpoints(ray, a + grid.dimension()));
      crossings += std::fmin(span / axis.spacing() + 1, static_cast<double>(axis.cells));
    }
  }
  return crossings;
}

std::size_t NoiseBytes(const NoiseInput& noise) {
  return noise.array ? noise.array->raw.bytes.size() : 0;
}

double CountTerms(const DriftInput& drift, const ModelInput& model) {
  if (drift.table) return static_cast<double>(drift.table->columns);
  if (drift.degree <= 0) return drift.degree + 1;
  const auto dimension = static_cast<double>(model.field()->geometry.dimension());
  return drift.degree == 1 ? dimension + 1 : (dimension + 1) * (dimension + 2) / 2;
}

}  // namespace

std::string DescribeSystem(Index observations, Index unknowns) {
  return fmt::format("operator: {} observations of {} unknowns", observations, unknowns);
}

SurveyLayers::SurveyLayers(Job& job, const PriorLayers& prior, const SurveyInput& survey)
    : job_(job),
      prior_(prior),
      survey_(survey),
      measurement_key_(MeasurementKey(survey, job)),
      noise_key_(KeyOf(survey.noise, job)),
      drift_key_(MakeKey("drift", survey.drift.degree,
                         survey.drift.table ? KeyOf(*survey.drift.table, job) : "")) {}

Key SurveyLayers::KeyWith(const Indices& present) const {
  return MakeKey("survey", measurement_key_, noise_key_, drift_key_,
                 wire::AsBytes(present.data(), std::ssize(present)));
}

std::shared_ptr<const SparseMatrix> SurveyLayers::MakeMeasurement() const {
  if (const auto* sparse = std::get_if<SparseInput>(&survey_.measurement)) {
    const auto room = job_.Reserve(fmt::format("operator: {} values", sparse->values.size()),
                                   kBytesPerEntry * static_cast<double>(sparse->values.size()));
    return ToSparse(*sparse);
  }
  if (const auto* dense = std::get_if<DenseInput>(&survey_.measurement)) {
    const auto room =
        job_.Reserve(dense->Describe(), kBytesPerEntry * static_cast<double>(dense->raw.size()));
    return ToSparse(*dense);
  }
  const auto& rays = std::get<RaysInput>(survey_.measurement);
  const Matrix endpoints = rays.endpoints.ToMatrix();
  const double crossings = CountCrossings(rays.grid, endpoints);
  const auto room = job_.Reserve(fmt::format("rays: about {:.0f} cells crossed", crossings),
                                 kBytesPerEntry * crossings);
  return std::make_shared<const SparseMatrix>(TraceRays(rays.grid, endpoints));
}

Cached<SparseMatrix> SurveyLayers::GetMeasurement() const {
  return job_.Derive<SparseMatrix>(measurement_key_, [&] {
    const auto measurement = MakeMeasurement();
    return Cached<SparseMatrix>{measurement, SparseBytes(*measurement)};
  });
}

Noise SurveyLayers::MakeNoise() const {
  const auto room = job_.Reserve(fmt::format("noise: for {} observations", rows()),
                                 3 * static_cast<double>(NoiseBytes(survey_.noise)));
  Noise noise = ToNoise(survey_.noise);
  noise.CheckIsCovariance();
  return noise;
}

Cached<Noise> SurveyLayers::GetNoise() const {
  return job_.Derive<Noise>(noise_key_,
                            [&] { return MakeCached(MakeNoise(), NoiseBytes(survey_.noise)); });
}

Drift SurveyLayers::MakeDrift() const {
  const DriftInput& drift = survey_.drift;
  const Index size = prior_.model().size();
  const double terms = CountTerms(drift, prior_.model());
  job_.cache().RequireFits(fmt::format("drift: {} terms for {} unknowns", terms, size),
                           24 * terms * (static_cast<double>(size) + terms));
  if (drift.table) return Drift::Table(drift.table->ToMatrix());
  if (drift.degree < 0) return Drift::None(size);
  if (drift.degree == 0) return Drift::Constant(size);
  return Drift::Polynomial(*prior_.GetPoints().value, drift.degree);
}

double SurveyLayers::GuessOperatorTolerance() const {
  if (prior_.is_exact()) return prior_.model().tolerance;
  const Cached<Noise> noise = GetNoise();
  return GuessOperatorTolerance(*GetMeasurement().value, *noise.value);
}

double SurveyLayers::GuessOperatorTolerance(const SparseMatrix& measurement,
                                            const Noise& noise) const {
  const ModelInput& model = prior_.model();
  if (prior_.is_exact()) return model.tolerance;
  const Vector scale = prior_.Scale();
  return FirstOperatorTolerance(*prior_.GetPoints().value, model.field()->kernel,
                                scale.size() > 0 ? scale.cwiseAbs2().maxCoeff() : 1, measurement,
                                noise, model.tolerance);
}

// The check looks at every point, so the fact that it passed is cached.
void SurveyLayers::RequireVarianceIsDefined() const {
  const KernelInput* field = prior_.model().field();
  if (field == nullptr) return;
  job_.Derive<bool>(MakeKey("variance is defined", prior_.key(), drift_key_), [&] {
    const Cached<Points> points = prior_.GetPoints();
    CheckVarianceIsDefined(field->kernel, *points.value, prior_.Scale(), MakeDrift());
    return MakeCached(true);
  });
}

}  // namespace hcov::server

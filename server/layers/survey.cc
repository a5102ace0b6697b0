#include "server/layers/survey.h"

#include <algorithm>
#include <cmath>

#include "core/geometry/rays.h"
#include "core/inference/posterior.h"
#include "core/kernel/evaluator.h"
#include "proto/wire.h"
#include "server/layers/noise.h"
#include "server/layers/ordinary.h"

namespace hcov::server {
namespace {

// A value and its column, in the matrix and in two stages of putting it together.
constexpr double kBytesPerEntry = 48;

Key MeasurementKey(const SurveyInput& survey, Job& job) {
  if (const auto* matrix = std::get_if<MatrixInput>(&survey.measurement)) {
    return MakeKey("measurement", KeyOf(*matrix, job));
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
  const SpaceTimeInput* factors = model.factors();
  const auto dimension =
      static_cast<double>(factors != nullptr ? factors->space->field()->geometry.dimension() + 1
                                             : model.field()->geometry.dimension());
  return drift.degree == 1 ? dimension + 1 : (dimension + 1) * (dimension + 2) / 2;
}

// The largest entry on the diagonal of a factor.
double LargestVariance(const PriorLayers& factor) {
  const ModelInput& model = factor.model();
  if (const KernelInput* field = model.field()) {
    return std::abs(KernelEvaluator(field->kernel, *factor.GetPoints().value).AtZero());
  }
  const auto& matrix = std::get<DenseInput>(model.source);
  const Eigen::Map<const Matrix> values(matrix.raw.data<double>(), matrix.rows, matrix.rows);
  return values.diagonal().cwiseAbs().maxCoeff();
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
  if (const auto* matrix = std::get_if<MatrixInput>(&survey_.measurement)) {
    return MakeSparse(*matrix, job_);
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
  const SpaceTimeInput* factors = prior_.model().factors();
  if (factors != nullptr && factors->times) {
    return Drift::Polynomial(*prior_.space_factor()->GetPoints().value, factors->times->AsVector(),
                             drift.degree);
  }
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
  const double variance = scale.size() > 0 ? scale.cwiseAbs2().maxCoeff() : 1;
  const auto guess = [&](const PriorLayers& prior, double factor) {
    if (prior.is_exact()) return model.tolerance;
    return FirstOperatorTolerance(*prior.GetPoints().value, prior.model().field()->kernel,
                                  variance * factor, measurement, noise, model.tolerance);
  };
  if (model.factors() == nullptr) return guess(prior_, 1);
  const PriorLayers& time = *prior_.time_factor();
  const PriorLayers& space = *prior_.space_factor();
  return std::min(guess(space, LargestVariance(time)), guess(time, LargestVariance(space)));
}

// The check looks at every point, so the fact that it passed is cached.
void SurveyLayers::RequireVarianceIsDefined() const {
  // A generalized factor would need a drift for each row of the other.
  if (prior_.model().factors() != nullptr) {
    RequireOrdinary(prior_.model(), "the uncertainty of a space-time estimate needs");
  }
  const KernelInput* field = prior_.model().field();
  if (field == nullptr) return;
  job_.Derive<bool>(MakeKey("variance is defined", prior_.key(), drift_key_), [&] {
    const Cached<Points> points = prior_.GetPoints();
    CheckVarianceIsDefined(field->kernel, *points.value, prior_.Scale(), MakeDrift());
    return MakeCached(true);
  });
}

}  // namespace hcov::server

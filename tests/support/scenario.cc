#include "tests/support/scenario.h"

#include <gtest/gtest.h>

#include <cmath>

#include "core/base/random.h"
#include "hcov/detail/rays.h"

namespace hcov::testing {
namespace {

Grid GridOf(const client::Model& model) {
  std::vector<GridAxis> axes;
  for (const client::GridAxis& axis : model.grid) {
    axes.push_back({axis.lower, axis.upper, axis.cells});
  }
  return Grid(axes);
}

Matrix CoordinatesOf(const client::Model& model) {
  return model.grid.empty() ? model.points.values() : GridOf(model).Centres();
}

Matrix MeasurementOf(const client::Model& model, const client::Survey& survey) {
  if (const auto* rays = std::get_if<client::Rays>(&survey.measurement)) {
    return TraceRays(GridOf(model), rays->endpoints.values()).toDense();
  }
  if (const auto* dense = std::get_if<client::Array>(&survey.measurement)) return dense->values();
  return std::get<client::SparseArray>(survey.measurement).values().toDense();
}

Matrix NoiseOf(const client::Noise& noise, Index count) {
  if (const auto* full = std::get_if<client::FullNoise>(&noise)) return full->covariance.values();
  if (const auto* diagonal = std::get_if<client::DiagonalNoise>(&noise)) {
    return diagonal->variances.values().col(0).asDiagonal();
  }
  return std::get<double>(noise) * Matrix::Identity(count, count);
}

Matrix DriftOf(const client::Drift& drift, const client::Model& model, Index size) {
  if (const auto* table = std::get_if<client::Array>(&drift)) return table->values();
  switch (std::get<client::Trend>(drift)) {
    case client::Trend::kNone:
      return {};
    case client::Trend::kConstant:
      return Matrix::Ones(size, 1);
    case client::Trend::kLinear:
      return reference::PolynomialDrift(CoordinatesOf(model), 1);
    default:
      return reference::PolynomialDrift(CoordinatesOf(model), 2);
  }
}

reference::Problem ProblemOf(const Scenario& scenario) {
  reference::Problem problem;
  problem.covariance = ReferenceCovariance(scenario.model);
  const Index size = problem.covariance.rows();
  problem.measurement = MeasurementOf(scenario.model, scenario.survey);
  problem.noise = NoiseOf(scenario.survey.noise, scenario.observations.size());
  problem.drift = DriftOf(scenario.survey.drift, scenario.model, size);
  problem.observations = scenario.observations;
  if (const auto* values = std::get_if<client::Array>(&scenario.options.prior_mean)) {
    problem.prior_mean = values->values();
  } else {
    problem.prior_mean.setConstant(size, std::get<double>(scenario.options.prior_mean));
  }
  return problem;
}

}  // namespace

Matrix RandomMatrix(Index rows, Index columns, std::uint64_t seed) {
  Random random(seed);
  Matrix values(rows, columns);
  for (double& value : values.reshaped()) value = random.Uniform() - 0.5;
  return values;
}

double RelativeError(const Matrix& actual, const Matrix& expected) {
  if (actual.rows() != expected.rows() || actual.cols() != expected.cols()) return HUGE_VAL;
  return (actual - expected).norm() / expected.norm();
}

Matrix ReferenceCovariance(const client::Model& model) {
  Matrix covariance = model.covariance.values();
  if (!model.covariance) {
    const Matrix coordinates = CoordinatesOf(model);
    covariance = reference::KernelMatrix(
        Kernel::Parse(model.kernel), coordinates, coordinates,
        model.lonlat ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian);
  }
  if (!model.scale) return covariance;
  const Vector scale = model.scale.values();
  return scale.asDiagonal() * covariance * scale.asDiagonal();
}

Scenario::Scenario(const std::string& method)
    : model({.grid = {{0, 12, 64}, {0, 4, 20}},
             .kernel = "exponential(length=3,variance=2)",
             .method = method}) {
  Matrix rays(30, 4);
  for (Index source = 0; source < 5; ++source) {
    for (Index receiver = 0; receiver < 6; ++receiver) {
      rays.row(6 * source + receiver) << 0, 0.31 + 0.8 * static_cast<double>(source), 12,
          0.23 + 0.7 * static_cast<double>(receiver);
    }
  }
  survey = {.measurement = client::Rays{rays}, .noise = 0.01};
  const Matrix centres = CoordinatesOf(model);
  const Vector truth = 3 + centres.col(0).array().sin() + (2 * centres.col(1)).array().cos();
  observations = MeasurementOf(model, survey) * truth + 0.2 * RandomMatrix(30, 1, 1);
}

void Scenario::UsePoints() {
  survey.measurement = client::SparseArray(MeasurementOf(model, survey).sparseView());
  model.points = CoordinatesOf(model);
  model.grid.clear();
}

client::InvertResult Scenario::Run(const client::Client& client) const {
  return client.Invert(model, survey, observations, options);
}

reference::Inversion Scenario::Expected() const { return reference::Invert(ProblemOf(*this)); }

client::Report Scenario::RunAndCheck(const client::Client& client) const {
  const reference::Problem problem = ProblemOf(*this);
  const reference::Inversion expected = reference::Invert(problem);
  const client::InvertResult actual = Run(client);
  const double tolerance = model.tolerance.value_or(1e-4);
  if (actual.mean.size() != expected.mean.size() || actual.drift.size() != expected.drift.size() ||
      actual.variance.size() != (options.variance ? expected.variance.size() : 0)) {
    ADD_FAILURE() << "a result has the wrong size";
    return actual.report;
  }

  const double variation = (expected.mean.array() - expected.mean.mean()).matrix().norm();
  EXPECT_LE((actual.mean - expected.mean).norm(), tolerance * variation);
  EXPECT_LE((actual.drift - expected.drift).norm(), tolerance * expected.drift.norm());
  EXPECT_EQ(std::ssize(actual.report.drift_names), expected.drift.size());
  if (options.variance) {
    const double prior = problem.covariance.diagonal().maxCoeff();
    EXPECT_LE((actual.variance - expected.variance).cwiseAbs().maxCoeff(),
              tolerance * (prior > 0 ? prior : expected.variance.maxCoeff()));
  }
  EXPECT_LE(actual.report.error_estimate, tolerance);
  return actual.report;
}

}  // namespace hcov::testing

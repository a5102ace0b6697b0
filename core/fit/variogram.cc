#include "core/fit/variogram.h"

#include <Eigen/QR>
#include <cmath>
#include <numbers>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/fit/lag_sums.h"
#include "core/kernel/evaluator.h"
#include "core/model/observations.h"
#include "core/model/one_kernel.h"
#include "core/model/survey_parts.h"

namespace hcov {
namespace {

constexpr Index kDefaultBins = 15;
constexpr Index kMostBins = 10'000;
constexpr Index kMostDirections = 64;
// As in gstat.
constexpr double kDefaultReach = 0.33333;
constexpr double kMostPairs = 2e9;
constexpr Index kCurveLags = 200;
constexpr Index kAveragedDirections = 128;

Matrix UnitDirections(const Array& given, const Points& points) {
  RequireIn("directions", points.system() == CoordinateSystem::kCartesian,
            "given for points on the sphere; project them on a plane, or leave the directions out");
  RequireIn("directions",
            given.columns == points.dimension() && given.rows >= 1 && given.rows <= kMostDirections,
            "{} by {}; there must be from 1 to {}, each with {} coordinates", given.rows,
            given.columns, kMostDirections, points.dimension());
  const Matrix directions = given.ToMatrix();
  const Vector lengths = directions.rowwise().stableNorm();
  RequireIn("directions", lengths.allFinite() && lengths.minCoeff() > 0,
            "one is zero or not finite; each must be a vector with a length");
  return directions.array().colwise() / lengths.array();
}

LagClasses ClassesOf(const VariogramOptions& options, const Points& points,
                     const Matrix& positions) {
  RequireIn("bins", options.bins >= 0 && options.bins <= kMostBins, "{}; it must be from 1 to {}",
            options.bins, kMostBins);
  RequireIn("max_lag", std::isfinite(options.max_lag) && options.max_lag >= 0,
            "{}; it must be positive", options.max_lag);
  RequireIn("angle_tolerance", options.angle_tolerance >= 0 && options.angle_tolerance <= 90,
            "{}; it must be above 0 and at most 90 degrees", options.angle_tolerance);
  const double diagonal = (positions.colwise().maxCoeff() - positions.colwise().minCoeff()).norm();
  RequireIn("points", std::isnormal(diagonal),
            "they all lie at one place, or their distances overflow");
  LagClasses classes = {options.bins > 0 ? options.bins : kDefaultBins,
                        options.max_lag > 0 ? options.max_lag : kDefaultReach * diagonal};
  if (!options.directions) return classes;
  classes.directions = UnitDirections(*options.directions, points);
  const double usual =
      points.dimension() == 2 ? 90 / static_cast<double>(classes.directions.rows()) : 22.5;
  const double degrees = options.angle_tolerance > 0 ? options.angle_tolerance : usual;
  // A pair on the very edge, as many on a grid are, counts however it is rounded.
  classes.least_cosine = std::cos(degrees * std::numbers::pi / 180) - 1e-12;
  return classes;
}

// Even angles in the plane, a spiral on the sphere, and the axes beyond that.
Matrix AllDirections(Index dimension) {
  if (dimension != 2 && dimension != 3) return Matrix::Identity(dimension, dimension);
  Matrix directions(kAveragedDirections, dimension);
  for (Index k = 0; k < kAveragedDirections; ++k) {
    const double share = (static_cast<double>(k) + 0.5) / kAveragedDirections;
    const double angle = std::numbers::pi *
                         (dimension == 2 ? share : 2 * std::numbers::phi * static_cast<double>(k));
    const double radius = dimension == 2 ? 1 : std::sqrt(1 - share * share);
    directions.row(k) =
        Eigen::RowVector3d(radius * std::cos(angle), radius * std::sin(angle), share)
            .head(dimension);
  }
  return directions;
}

// γ(h) = k(0) − k(h) + noise, at these lags and averaged over these directions.
Vector Semivariances(const KernelEvaluator& kernel, double noise, const Vector& lags,
                     const Matrix& directions) {
  const KernelEvaluator smooth = kernel.WithoutNugget();
  const Matrix origin = Matrix::Zero(1, directions.cols());
  Vector values = lags;
  for (double& value : values) {
    if (std::isnan(value)) continue;
    value = kernel.AtZero() + noise -
            smooth.Block(origin, kernel.OffsetsToFrame(value * directions)).mean();
  }
  return values;
}

void AddModel(const KernelEvaluator& kernel, double noise, const LagClasses& classes,
              Variogram& variogram) {
  const Index count = variogram.lags.cols();
  variogram.model.resize(classes.bins, count);
  variogram.curves.resize(kCurveLags, 1 + count);
  variogram.curves.col(0).setLinSpaced(0, classes.max_lag);
  for (Index d = 0; d < count; ++d) {
    const Matrix directions = classes.directions.rows() > 0 ? Matrix(classes.directions.row(d))
                                                            : AllDirections(kernel.dimension());
    variogram.model.col(d) = Semivariances(kernel, noise, variogram.lags.col(d), directions);
    variogram.curves.col(1 + d) = Semivariances(kernel, noise, variogram.curves.col(0), directions);
  }
}

}  // namespace

Variogram EstimateVariogram(Resources& resources, const Prior& prior, const Array& values,
                            const VariogramOptions& options) {
  const std::optional<Prior> model = AsOneKernel(Checked(prior, kInferenceTolerance));
  if (!model || model->scale || model->field()->varies()) {
    FailIn("model", ErrorCode::kInvalidArgument,
           "a variogram needs one stationary kernel on points, without a scale or times");
  }
  const double noise = options.model_noise.value_or(0);
  RequireIn("noise", std::isfinite(noise) && noise >= 0, "{}; it must be finite and at least 0",
            noise);
  const Survey survey = {.drift = options.drift};
  const Data data = {values};
  CheckSurvey(survey, data, *model);
  const PriorSource source(resources, *model);
  const Lease room =
      resources.Reserve(fmt::format("observations: a variogram of {}", model->size()),
                        2 * source.PointsBytes() + 256 * static_cast<double>(model->size()));
  const Cached<Points> points = source.GetPoints();
  const KernelEvaluator kernel(model->field()->kernel, *points.value);
  const Observations observations(resources, data, model->size(), *model);
  const Indices& present = observations.present();
  RequireIn("observations", present.size() >= 2, "{} present; a variogram needs at least 2",
            present.size());
  const Matrix positions = points->positions()(present, Eigen::all);
  const LagClasses classes = ClassesOf(options, *points.value, positions);
  Vector residuals = observations.values()(present);
  if (options.drift.table || options.drift.degree > 0) {
    const Matrix terms =
        SurveyParts(resources, source, survey).MakeDrift().basis()(present, Eigen::all);
    residuals -= terms * Vector(terms.colPivHouseholderQr().solve(residuals));
  }

  const auto [sums, share] =
      SumLags(positions, residuals, classes, kMostPairs, resources.context());
  RequireIn("observations", sums.allFinite(), "their squares overflow; rescale them");
  const auto by_class = [&](const Vector& all) -> Matrix {
    return all.reshaped(classes.bins, all.size() / classes.bins);
  };
  const Vector counts = sums.row(0);
  RequireIn("max_lag", counts.sum() > 0, "{:g}; no two sites are so near in these directions",
            classes.max_lag);
  Variogram variogram = {by_class((counts / share).array().round()),
                         by_class(sums.row(1).transpose().cwiseQuotient(counts)),
                         by_class(sums.row(2).transpose().cwiseQuotient(2 * counts))};
  if (options.model_noise) AddModel(kernel, noise, classes, variogram);
  // The square of a normal difference has a relative variance of 2.
  const double fewest = (counts.array() > 0).select(counts, HUGE_VAL).minCoeff();
  resources.NoteBuild();
  resources.Conclude(Method::kDense, 0, std::sqrt(2 * (1 - share) / fewest), HUGE_VAL);
  return variogram;
}

}  // namespace hcov

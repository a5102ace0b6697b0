#include "core/inference/kalman/walk_step.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/inference/identifiability.h"
#include "core/inference/mean.h"

namespace hcov {
namespace {

constexpr std::uint32_t kWalkVersion = 1;

}  // namespace

void WriteWalkHeader(const WalkModel& model, WalkForm form, Writer& writer) {
  writer.Write(kWalkVersion);
  writer.Write(model.operator_tolerance);
  writer.Write(form);
}

double ReadWalkHeader(Reader& reader) {
  RequireIntact(reader.Read<std::uint32_t>() == kWalkVersion, "filter version");
  const auto tolerance = reader.Read<double>();
  RequireIntact(tolerance >= 0 && tolerance < 1, "filter tolerance");
  return tolerance;
}

void CheckWalkSteps(const WalkBasis& basis, const FilterSteps& steps) {
  const Index rows = steps.measurement != nullptr ? steps.measurement->rows() : basis.size();
  Require(steps.series.cols() == rows,
          "series: {} columns; it must have one per row of the operator, {}", steps.series.cols(),
          rows);
  (steps.noise != nullptr ? *steps.noise : basis.noise()).CheckSize(rows);
  if (steps.noise != nullptr) steps.noise->CheckIsCovariance();
  for (Index j = 0; j < rows; ++j) {
    for (Index t = 0; t < steps.series.rows(); ++t) {
      Require(!std::isinf(steps.series(t, j)),
              "series: {} in row {}, column {}; values must be finite, or NaN where missing",
              steps.series(t, j), t + 1, j + 1);
    }
  }
}

void CheckForecast(Index steps) { Require(steps >= 0, "ahead: {}; it must be at least 0", steps); }

void CheckNoOverflow(ConstMatrixRef mean) {
  Require(mean.allFinite(),
          "series: the filter overflows; rescale the data, the prior mean or the initial scale");
}

Matrix RandomSigns(Index rows, Index columns, std::uint64_t seed) {
  Random random(seed);
  Matrix signs(rows, columns);
  for (double& sign : signs.reshaped()) sign = random.Uniform() < 0.5 ? -1 : 1;
  return signs;
}

Matrix TrialErrors(const Vector& row_sums) {
  return row_sums.asDiagonal() * RandomSigns(row_sums.size(), kTrials, 1);
}

Matrix FactorInnovation(const Matrix& predicted, const Noise& noise, IndexSpan present,
                        const Context& context) {
  Matrix covariance = noise.Block(present);
  const Vector variances = covariance.diagonal();
  covariance += 0.5 * (predicted + predicted.transpose());
  CheckNoOverflow(covariance);
  CheckNoRepeats(covariance, Matrix(covariance.rows(), 0), variances, present);
  // Noise that is lost in the rounding of H P Hᵀ is raised to the size of that rounding.
  for (const double share : {0.0, 16 * kEpsilon * static_cast<double>(present.size())}) {
    Matrix factor = covariance;
    factor.diagonal() *= 1 + share;
    if (FactorCholesky(factor, context)) return factor;
  }
  Fail(ErrorCode::kNumerical,
       "H P Hᵀ + R is not positive definite: the prior is not a valid covariance, or the noise is "
       "too small for double precision");
}

Vector ProbeErrors(const Matrix& exact, const Matrix& probe_error, const Vector& weights) {
  return (probe_error * weights).cwiseAbs() +
         kEpsilon * (exact * weights.asDiagonal()).rowwise().stableNorm();
}

FilterField SubtractVariance(const Vector& prior, const Vector& explained, const Vector& least,
                             double error) {
  constexpr double kRounding = 8 * kEpsilon;
  Vector variance = prior - explained;
  Require(variance.allFinite(), "initial_scale: the variance overflows; rescale it or the kernel");
  const double largest_prior = prior.maxCoeff();
  error += kRounding * largest_prior;
  Index worst = 0;
  const double deficit = -variance.minCoeff(&worst);
  if (deficit > 30 * error + 1e-9 * largest_prior) {
    Fail(ErrorCode::kNumerical,
         "the variance of unknown {} comes out as {}: the prior is not a valid covariance, or the "
         "noise is too small for double precision",
         worst + 1, -deficit);
  }
  error = std::max(error, (least - variance).maxCoeff());
  variance = ((variance - least).array() > kRounding * prior.array()).select(variance, least);
  const double relative = Relative(error, variance.maxCoeff());
  return {std::move(variance), relative};
}

}  // namespace hcov

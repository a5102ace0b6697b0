#include "core/kalman/walk_step.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/posterior/mean.h"
#include "core/posterior/system/identifiability.h"

namespace hcov {
namespace {

// Version 1 recorded the error of past operators in another measure, and no error under H.
constexpr std::uint32_t kWalkVersion = 2;

}  // namespace

void WriteWalkHeader(const WalkModel& model, WalkForm form, Writer& writer) {
  writer.Write(kWalkVersion);
  writer.Write(model.operator_tolerance);
  writer.Write(form);
}

WalkHeader ReadWalkHeader(Reader& reader) {
  const auto version = reader.Read<std::uint32_t>();
  RequireIntact(version >= 1 && version <= kWalkVersion, "filter version");
  const auto tolerance = reader.Read<double>();
  RequireIntact(tolerance >= 0 && tolerance < 1, "filter tolerance");
  return {version, tolerance};
}

void CheckWalkSteps(const WalkBasis& basis, const FilterSteps& steps) {
  const Index rows = steps.measurement != nullptr ? steps.measurement->rows() : basis.size();
  RequireIn("series", steps.series.cols() == rows,
            "{} columns; it must have one per row of the operator, {}", steps.series.cols(), rows);
  (steps.noise != nullptr ? *steps.noise : basis.noise()).CheckSize(rows);
  if (steps.noise != nullptr) steps.noise->CheckIsCovariance();
  for (Index j = 0; j < rows; ++j) {
    for (Index t = 0; t < steps.series.rows(); ++t) {
      RequireIn("series", !std::isinf(steps.series(t, j)),
                "{} in row {}, column {}; values must be finite, or NaN where missing",
                steps.series(t, j), t + 1, j + 1);
    }
  }
}

void CheckForecast(Index steps) {
  RequireIn("ahead", steps >= 0, "{}; it must be at least 0", steps);
}

void CheckNoOverflow(ConstMatrixRef mean) {
  RequireIn("series", mean.allFinite(),
            "the filter overflows; rescale the data, the prior mean or the initial scale");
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

FilterField SubtractVariance(const Vector& prior, const Vector& explained, const Vector& least,
                             const Vector& errors, double tolerance) {
  constexpr double kRounding = 8 * kEpsilon;
  Vector variance = prior - explained;
  RequireIn("initial_scale", variance.allFinite(),
            "the variance overflows; rescale it or the kernel");
  VarianceError error;
  double largest_error = 0;
  for (Index i = 0; i < prior.size(); ++i) {
    if (prior[i] == 0) continue;
    const double own = std::max(errors[i] + kRounding * prior[i], least[i] - variance[i]);
    error.Add(variance[i] < 0 ? errors[i] + kRounding * prior[i] : own, prior[i], variance[i]);
    largest_error = std::max(largest_error, own);
  }
  ClipVariances(variance, (prior.array() > 0).select(prior, prior.maxCoeff()), "unknown", error);
  variance = ((variance - least).array() > kRounding * prior.array()).select(variance, least);
  // The prior variance grows with every step, so the largest posterior one is a measure too.
  const double of_largest = Relative(largest_error, variance.maxCoeff());
  return {std::move(variance), std::max(error.At(tolerance), of_largest)};
}

}  // namespace hcov

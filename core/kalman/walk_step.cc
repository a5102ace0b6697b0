#include "core/kalman/walk_step.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/validate.h"
#include "core/posterior/aggregates/uncertainty.h"
#include "core/posterior/mean.h"
#include "core/posterior/system/identifiability.h"

namespace hcov {
namespace {

// Version 1 recorded the error of past operators in another measure, and no error under H. Version
// 2 had no forcing and no intervals.
constexpr std::uint32_t kWalkVersion = 3;
constexpr double kRounding = 8 * kEpsilon;

}  // namespace

Matrix WalkModel::Fields(ConstMatrixRef weights, const Context& context) const {
  const auto of = [&](Index j) {
    return source(j).prior().Apply(MultiplyTransposed(basis->measurement(), BlockOf(weights, j)),
                                   context);
  };
  return initial ? Matrix(of(0) + of(1)) : of(0);
}

Matrix WalkModel::Seen(ConstMatrixRef weights, const Context& context) const {
  Matrix seen = MultiplyDense(basis->signal(), BlockOf(weights, 0), context);
  if (initial) seen += MultiplyDense(initial->signal(), BlockOf(weights, 1), context);
  return seen;
}

Vector WalkModel::PriorVariance(double scale) const {
  Vector variance = scale * basis->prior().exact().Diagonal();
  if (initial) variance += initial->prior().exact().Diagonal();
  return variance;
}

Vector WalkModel::PriorVariance(double scale, Totalling& totalling, const Context& context) const {
  const auto of = [&](const Covariance& prior) {
    return totalling.Once(
        &prior, [&] { return Matrix(PriorVariances(prior, totalling.matrix(), context)); });
  };
  Vector variance = scale * of(basis->prior());
  if (initial) variance += of(initial->prior());
  return variance;
}

double WalkModel::OperatorError() const {
  return kEpsilon + std::max(basis->prior().accuracy().relative,
                             initial ? initial->prior().accuracy().relative : 0);
}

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

double SubtractVariance(const Vector& prior, Eigen::Ref<Vector> explained, const Vector& least,
                        const Vector& errors, double tolerance) {
  auto& variance = explained;
  variance = prior - explained;
  RequireIn("initial_scale", AreFinite(variance),
            "the variance overflows; rescale it or the kernel");
  const double largest_prior = prior.maxCoeff();
  VarianceError error;
  error.Add(kRounding * largest_prior, largest_prior, 0);
  double largest_error = kRounding * largest_prior;
  for (Index i = 0; i < prior.size(); ++i) {
    const double below = (least.size() > 0 ? least[i] : 0) - variance[i];
    if (prior[i] == 0 || (errors[i] == 0 && below <= 0)) continue;
    const double own = std::max(errors[i] + kRounding * prior[i], below);
    error.Add(variance[i] < 0 ? errors[i] + kRounding * prior[i] : own, prior[i], variance[i]);
    largest_error = std::max(largest_error, own);
  }
  if (variance.minCoeff() < 0) {
    Vector clipped = variance;
    ClipVariances(clipped, (prior.array() > 0).select(prior, largest_prior), "unknown", error);
    variance = clipped;
  }
  if (least.size() > 0) {
    variance = ((variance - least).array() > kRounding * prior.array()).select(variance, least);
  }
  // The prior variance grows with every step, so the largest posterior one is a measure too.
  return std::max(error.At(tolerance), Relative(largest_error, variance.maxCoeff()));
}

Moments TotalsOf(const Filter& state, const Totalling& totalling, const Vector& means,
                 const Vector& prior, Vector variances, const Vector& errors, bool checks,
                 const Context& context) {
  RequireIn("aggregates", means.allFinite() && variances.allFinite(),
            "they overflow; rescale them or the kernel");
  FilterErrors worst;
  for (Index j = 0; j < prior.size(); ++j) {
    const double error = std::max(errors[j] + kRounding * prior[j], -variances[j]);
    variances[j] = std::max(variances[j], 0.0);
    worst.Raise({0, Relative(error, SizeOfVariance(prior[j], variances[j]))});
  }
  if (checks) {
    const FilterField field = state.Mean(context);
    const Vector reaches =
        AggregateReaches(totalling.matrix(), field.values, {0, field.values.size()});
    for (Index j = 0; j < means.size(); ++j) {
      // A total may happen to cancel; its error then counts against its uncertainty.
      const double size = std::max(std::abs(means[j]), std::sqrt(variances[j]));
      worst.Raise({Relative(reaches[j] * field.error_estimate, size), 0});
    }
  }
  return {means, variances, worst};
}

}  // namespace hcov

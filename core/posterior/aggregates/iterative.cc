#include "core/posterior/aggregates/iterative.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/base/linalg.h"
#include "core/base/refine.h"

namespace hcov {
namespace {

constexpr Index kColumnsAtOnce = 32;
constexpr int kMostRounds = 10;
// The share of its residual that a round leaves. The second, as a rule, only measures the first.
constexpr double kFirstResidual = 3e-3;
constexpr double kLaterResidual = 3e-2;
// Of the tolerance; the operator's error has the rest.
constexpr double kIterationShare = 0.3;

// The shortest Λ with Fᵀ Λ = G, which makes every estimate unbiased.
Matrix UnbiasedWeights(const Matrix& seen, const QrFactor& qr, ConstMatrixRef drift) {
  Matrix weights = Matrix::Zero(seen.rows(), drift.cols());
  if (seen.cols() == 0) return weights;
  weights.topRows(seen.cols()) = drift;
  SolveLower(Matrix(qr.R().transpose()), Transpose::kNo, weights.topRows(seen.cols()));
  qr.ApplyQ(Transpose::kNo, weights);
  for (Index row = 0; row < seen.rows(); ++row) {
    if (seen.row(row).isZero(0)) weights.row(row).setZero();
  }
  return weights;
}

// The part of the residuals that F does not span. Where only rounding is left, no solver could
// reduce it further, so it is zero.
Matrix OffTrend(const QrFactor& qr, Index terms, Matrix residuals) {
  const Vector sizes = residuals.colwise().norm();
  qr.ApplyQ(Transpose::kYes, residuals);
  residuals.topRows(terms).setZero();
  for (Index j = 0; j < sizes.size(); ++j) {
    if (residuals.col(j).norm() <= 1e-14 * sizes[j]) residuals.col(j).setZero();
  }
  qr.ApplyQ(Transpose::kNo, residuals);
  return residuals;
}

Vector ColumnDots(ConstMatrixRef a, ConstMatrixRef b) {
  return a.cwiseProduct(b).colwise().sum().transpose();
}

}  // namespace

AggregateUncertainty IterateAggregateUncertainty(const AggregateProblem& problem,
                                                 const Noise& noise, const Matrix& seen,
                                                 const DataSystem& system, double tolerance,
                                                 const Context& context) {
  const MeasurementMatrix& h = problem.measurement;
  const Context quiet = context.Quiet();
  const QrFactor qr(seen);
  const auto residual_of = [&](ConstMatrixRef cross, ConstMatrixRef weights) -> Matrix {
    Matrix product = Multiply(h, problem.prior.Apply(MultiplyTransposed(h, weights), quiet));
    noise.AddProduct(weights, product);
    return cross - product;
  };
  // A step δ lowers the variance by δᵀ r, which is, nearly, the error before it.
  const auto refine = [&](ConstMatrixRef cross, ConstVectorRef prior, MatrixRef weights,
                          MatrixRef residuals) {
    residuals = residual_of(cross, weights);
    Vector errors;
    const auto round = [&](double /*aim*/) {
      const Matrix left = OffTrend(qr, seen.cols(), residuals);
      const Matrix step =
          system.Solve(left, errors.size() == 0 ? kFirstResidual : kLaterResidual, quiet).weights;
      errors = ColumnDots(step, left).cwiseAbs();
      weights += step;
      residuals = residual_of(cross, weights);
      const Vector variances = prior - ColumnDots(cross + residuals, weights);
      double worst = 0;
      for (Index j = 0; j < errors.size(); ++j) {
        const double size = problem.has_prior_variance
                                ? SizeOfVariance(prior[j], variances[j])
                                : std::max(std::abs(variances[j]), 1e-4 * std::abs(prior[j]));
        worst = std::max(worst, Relative(errors[j], size));
      }
      return Attempt{worst};
    };
    // An averaging kernel has the root of this error, and more where aggregates are alike.
    const double goal = problem.with_averaging_kernel ? std::pow(tolerance / 100, 2) : tolerance;
    Refine({.goal = kIterationShare * goal, .most_attempts = kMostRounds}, round);
    return errors;
  };
  const auto gains_of = [&](ConstMatrixRef cross, ConstMatrixRef drift, ConstVectorRef prior) {
    AggregateGains gains = {.weights = UnbiasedWeights(seen, qr, drift),
                            .residuals = Matrix(cross.rows(), cross.cols()),
                            .errors = Vector::Zero(cross.cols())};
    for (Index first = 0; first < cross.cols() && h.rows() > 0; first += kColumnsAtOnce) {
      context.Report("aggregating", static_cast<double>(first) / static_cast<double>(cross.cols()));
      const Index count = std::min(kColumnsAtOnce, cross.cols() - first);
      gains.errors.segment(first, count) =
          refine(cross.middleCols(first, count), prior.segment(first, count),
                 gains.weights.middleCols(first, count), gains.residuals.middleCols(first, count));
    }
    return gains;
  };
  return ComputeAggregateUncertainty(problem, gains_of, context);
}

}  // namespace hcov

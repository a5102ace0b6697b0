#include "core/posterior/diagnostics.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "core/algebra/algebra.h"
#include "core/base/linalg.h"
#include "core/base/refine.h"
#include "core/base/symmetric.h"
#include "core/posterior/errors/probes.h"
#include "core/posterior/mean.h"
#include "core/posterior/system/seen_drift.h"

namespace hcov {
namespace {

constexpr double kRoughResidual = 1e-3;
// Of the tolerance; the operator's error has the rest.
constexpr double kIterationShare = 0.3;
constexpr Index kProbes = 48;
// Errors under the rows of H are measured at a sample of them, and may line up with the weights.
constexpr double kMargin = 4;

// The largest change to an entry of a covariance, over the two deviations.
double ChangeOf(const Matrix& covariance, const Matrix& change) {
  if (covariance.size() == 0) return 0;
  const Vector inverses = covariance.diagonal().cwiseAbs().cwiseSqrt().cwiseInverse();
  return Relative((inverses.asDiagonal() * change * inverses.asDiagonal()).cwiseAbs().maxCoeff(),
                  1);
}

class Diagnoser {
 public:
  Diagnoser(const SolvedSystem& system, const Wanted& wanted, const Context& context)
      : system_(system),
        wanted_(wanted),
        context_(context.Quiet()),
        h_(system.measurement),
        reach_(system.prior.exact(), h_, system.present),
        seen_(Present(Multiply(h_, system.drift.basis()))),
        sizes_(system.noise.Variances(h_.rows()) + reach_.entry * reach_.sums.cwiseAbs2()),
        degrees_(static_cast<double>(std::ssize(system.present) - seen_.cols())) {
    sizes_ = (sizes_.array() > 0).select(sizes_.cwiseSqrt(), 1);
  }

  // For any Λ with Fᵀ Λ = I, the coefficients that Ψ Λ gives are the drift's covariance.
  Diagnostics Run(const Vector& innovation, double tolerance) {
    const Matrix& to_user = system_.drift.to_user();
    const Index terms = wanted_.drift_covariance ? seen_.cols() : 0;
    Matrix unbiased(h_.rows(), terms);
    if (terms > 0) {
      const Drift scaled = Drift::Table(sizes_.cwiseInverse().asDiagonal() * seen_);
      unbiased = sizes_.cwiseInverse().asDiagonal() * scaled.basis() *
                 Matrix(to_user * scaled.to_user()).transpose();
    }
    Matrix y(h_.rows(), 1 + terms);
    y << innovation, Predict(unbiased);

    Diagnostics result;
    Matrix weights = Matrix::Zero(y.rows(), y.cols());
    Matrix coefficients = Matrix::Zero(seen_.cols(), y.cols());
    Matrix left = y;
    const auto round = [&](double /*aim*/) {
      const DataSystem::Solution step = system_.solve(left, kRoughResidual);
      weights += step.weights;
      coefficients += step.coefficients;
      left = y - Predict(weights) - seen_ * coefficients;
      Diagnostics change;
      if (terms > 0) {
        result.drift_covariance = to_user * coefficients.rightCols(terms);
        change.drift_covariance = to_user * step.coefficients.rightCols(terms);
      }
      return Attempt{std::max(
          {ChangeOf(result.drift_covariance, change.drift_covariance),
           wanted_.weights ? Relative(SafeNorm(step.weights.col(0)), SafeNorm(weights.col(0))) : 0,
           wanted_.log_likelihood ? std::abs(innovation.dot(step.weights.col(0))) / Count() : 0})};
    };
    result.error_estimate = Refine(
        {.goal = kIterationShare * tolerance, .most_attempts = 8, .stalls_below = 0.5}, round);
    Symmetrize(result.drift_covariance);
    if (wanted_.weights) result.weights = weights.col(0);
    if (wanted_.log_likelihood) {
      // log |Fᵀ F| makes F orthonormal.
      const double of_basis = 2 * Drift::Table(seen_).to_user().diagonal().array().log().sum();
      result.log_likelihood =
          RestrictedLogLikelihood(degrees_, system_.log_determinant.value() + of_basis,
                                  (innovation - seen_ * coefficients.col(0)).dot(weights.col(0)));
    }
    weights.rightCols(terms) = unbiased - weights.rightCols(terms);
    result.error_estimate += OperatorError(weights, result.drift_covariance);
    return result;
  }

 private:
  double Count() const { return std::max(static_cast<double>(system_.present.size()), 1.0); }

  Matrix Present(const Matrix& values) const {
    Matrix kept = Matrix::Zero(values.rows(), values.cols());
    kept(system_.present, Eigen::all) = values(system_.present, Eigen::all);
    return kept;
  }

  // Ψ weights.
  Matrix Predict(const Matrix& weights) const {
    if (weights.cols() == 0) return weights;
    Matrix y = Multiply(h_, system_.prior.Apply(MultiplyTransposed(h_, weights), context_));
    system_.noise.AddProduct(weights, y);
    return Present(y);
  }

  // An error δ in Ψ moves the weights by P δ ξ, the drift's covariance by Λᵀ δ Λ, and the
  // likelihood by ξᵀ δ ξ and the trace of P δ. Weights z with zᵀ Ψ z = n − p stand for that trace.
  double OperatorError(const Matrix& solved, const Matrix& drift_covariance) const {
    const Matrix trial = Present(sizes_.asDiagonal() * RandomSigns(h_.rows(), 1, 7));
    Matrix weights(solved.rows(), solved.cols() + 1);
    weights << solved, Matrix::Zero(h_.rows(), 1);
    if (wanted_.log_likelihood && degrees_ > 0) {
      const Vector z = system_.solve(trial, kRoughResidual).weights;
      weights.rightCols(1) = std::sqrt(degrees_ / std::abs(z.dot(trial.col(0)))) * z;
    }
    const Entries& exact = system_.prior.exact();
    const RowProbes probes(h_, exact.Scales(), reach_, weights, kProbes);
    const Matrix sources = MultiplyTransposed(h_, weights);
    const Matrix errors = system_.prior.Apply(sources, context_)(probes.unknowns(), Eigen::all) -
                          exact.MultiplyRows(probes.unknowns(), sources, context_);
    const Vector& per_row = reach_.For(system_.prior);
    const Vector forms =
        kMargin * probes.ThroughData(errors, weights, per_row) +
        4 * kEpsilon * (sizes_.asDiagonal() * weights).colwise().squaredNorm().transpose();

    double error = ChangeOf(drift_covariance, forms.segment(1, solved.cols() - 1).asDiagonal());
    if (wanted_.log_likelihood)
      error = std::max(error, (forms[0] + forms.tail(1)[0]) / 2 / Count());
    if (!wanted_.weights) return error;
    const double unit = probes.UnitError(errors.col(0), Vector(weights.col(0)(probes.rows())));
    const Matrix in_data = unit * per_row.asDiagonal() * RandomSigns(h_.rows(), 1, 8) +
                           Present(NoiseErrors(system_.noise, weights.col(0)));
    const double moved = SafeNorm(system_.solve(in_data, 10 * kRoughResidual).weights);
    return std::max(error, Relative(kMargin * moved, SafeNorm(weights.col(0))));
  }

  const SolvedSystem& system_;
  const Wanted& wanted_;
  const Context context_;
  const MeasurementMatrix& h_;
  const Reach reach_;
  const Matrix seen_;
  Vector sizes_;  // About the roots of the diagonal of Ψ.
  const double degrees_;
};

}  // namespace

Diagnostics Diagnose(const SolvedSystem& system, const Vector& innovation, const Wanted& wanted,
                     double tolerance, const Context& context) {
  return Diagnoser(system, wanted, context).Run(innovation, tolerance);
}

// All of it follows from A⁻¹ [F y]. A solve's tolerance is about its residual, so solves go on
// until one that is 100 times as tight changes nothing.
Diagnostics DiagnoseSites(Resources& resources, const Prior& sites, const Values& noise,
                          const Matrix& basis, const Matrix& to_user, const Vector& innovation,
                          const Wanted& wanted) {
  const std::vector<std::string> warnings = resources.report().warnings;
  const Index terms = basis.cols();
  const auto count = static_cast<double>(innovation.size());
  Prior model = sites;
  model.tolerance = sites.tolerance / 2;
  Solution determinant = {.x = {}, .error_estimate = 0};
  if (wanted.log_likelihood) {
    determinant = Solve(resources, model, {.noise = noise, .log_determinant = true});
  }
  Matrix y(innovation.size(), terms + 1);
  y << basis, innovation;
  RemoveTrend(basis, y.rightCols(1));

  const auto solve_to = [&](double aim) {
    model.tolerance = aim;
    const Matrix x = Solve(resources, model, {.noise = noise, .rhs = y}).x;
    Matrix inverse = Matrix::Identity(terms, terms);
    double log_determinant = determinant.log_determinant.value_or(0);
    if (terms > 0) {
      const IndefiniteFactor gram(basis.transpose() * x.leftCols(terms));
      gram.Solve(inverse);
      log_determinant += gram.LogDeterminant();
    }
    const Vector weights =
        x.col(terms) - x.leftCols(terms) * (inverse * (basis.transpose() * x.col(terms)));
    Diagnostics next;
    if (wanted.weights) next.weights = weights;
    if (wanted.drift_covariance) next.drift_covariance = to_user * inverse * to_user.transpose();
    Symmetrize(next.drift_covariance);
    if (wanted.log_likelihood) {
      next.log_likelihood = RestrictedLogLikelihood(count - static_cast<double>(terms),
                                                    log_determinant, y.col(terms).dot(weights));
    }
    return next;
  };
  const double first = sites.tolerance / 100;
  Diagnostics result = solve_to(first);
  const auto attempt = [&](double aim) {
    const Diagnostics last = std::exchange(result, solve_to(aim));
    const Diagnostics& next = result;
    return Attempt{std::max(
        {Relative(SafeNorm(next.weights - last.weights), SafeNorm(next.weights)),
         ChangeOf(next.drift_covariance, next.drift_covariance - last.drift_covariance),
         std::abs(next.log_likelihood.value_or(0) - last.log_likelihood.value_or(0)) / count})};
  };
  const double error = Refine({.goal = sites.tolerance / 2,
                               .first = first / 100,
                               .tightest = first / 1e6,
                               .most_attempts = 3,
                               .boldest = 0.01,
                               .mildest = 0.01},
                              attempt);
  result.error_estimate = error + determinant.error_estimate / 2;
  resources.SetWarnings(warnings);
  return result;
}

double RestrictedLogLikelihood(double degrees, double log_determinant, double quadratic) {
  return -(degrees * std::log(2 * std::numbers::pi) + log_determinant + quadratic) / 2;
}

}  // namespace hcov

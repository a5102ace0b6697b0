#include "core/inference/iterative_posterior.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/base/archive.h"
#include "core/base/random.h"
#include "core/inference/aggregates_iterative.h"
#include "core/inference/identifiability.h"
#include "core/solver/krylov.h"

namespace hcov {
namespace {

// Of the tolerance, the iteration takes this share; the operator's error has the rest.
constexpr double kIterationShare = 0.6;
// Each round cuts the residual so far that its change to the mean is, nearly, the error before it.
constexpr double kRoundGain = 1e-2;
constexpr int kMostSteps = 3000;
// An error that stays above this, and the tolerance, is no solution.
constexpr double kNoSolution = 1e-2;
// The preconditioner's eigenvalues must not span more than rounding can resolve.
constexpr double kWidestSpan = 1e13;
constexpr Index kMostRank = 2048;

// D^(−1/2), where D is R plus what the inducing unknowns leave, taken as white.
Vector RowScales(const SparseMatrix& h, const Vector& variances, const Vector& row_sums,
                 const Indices& present, const InducedSignal& signal) {
  const double least = signal.variance * static_cast<double>(present.size()) / kWidestSpan;
  Vector scales = Vector::Zero(h.rows());
  for (const Index j : present) {
    CheckRowVaries(variances[j] > 0 || row_sums[j] > 0, j);
    const double size = std::max(variances[j] + signal.variance_left * h.row(j).squaredNorm(),
                                 least * row_sums[j] * row_sums[j]);
    scales[j] = size > 0 ? 1 / std::sqrt(size) : 1 / row_sums[j];
  }
  return scales;
}

}  // namespace

// An approximate solution of Ψ ξ + F β = y, Fᵀ ξ = 0, and the field X β + Q Hᵀ ξ that it gives.
class IterativePosterior::Iterate {
 public:
  Iterate(const IterativePosterior& system, const Covariance& prior, Vector y,
          const Context& context)
      : system_(system),
        prior_(prior),
        context_(context),
        y_(std::move(y)),
        weights_(Vector::Zero(y_.size())),
        deviation_(Vector::Zero(prior.size())) {
    FitDrift();
  }

  // Cuts the residual by `gain`, or as far as rounding allows.
  void Improve(double gain) {
    // With no more observations than drift terms, ξ is zero.
    if (std::ssize(system_.present_) == system_.drift_.terms()) return;
    const Whitener& whitener = system_.whitener_;
    const LinearMap matrix = [&](ConstMatrixRef z) -> Matrix {
      const Vector weights = whitener.Weights(z.col(0));
      return whitener.Whiten(Predict(weights, Deviation(weights)));
    };
    const LinearMap identity = [](ConstMatrixRef r) -> Matrix { return r; };
    const Vector b = whitener.Whiten(residual_);
    const KrylovOptions options = {.tolerance = gain, .max_iterations = kMostSteps};
    KrylovResult result;
    if (definite_) result = ConjugateGradients(matrix, identity, b, options, context_);
    definite_ = definite_ && result.outcome != KrylovResult::Outcome::kIndefinite;
    if (!definite_) result = Gmres(matrix, identity, b, options, context_);
    steps_ += result.iterations;
    if (!(result.residuals[0] <= kRoundGain)) FailToConverge();

    weights_ += whitener.Weights(result.x.col(0));
    deviation_ = Deviation(weights_);
    FitDrift();
  }

  [[noreturn]] void FailToConverge() const {
    Fail(ErrorCode::kNumerical,
         "the inversion did not converge in {} iterations: H Q Hᵀ + R is singular or nearly so, as "
         "when observations with too little noise follow from one another. Give them a noise "
         "variance of about {:.0e} or more, or use the direct solver",
         steps_, system_.enough_noise_);
  }

  Vector Field() const { return deviation_ + system_.drift_.basis() * coefficients_; }
  std::optional<double> ChiSquare() const {
    return ReducedChiSquare(y_, weights_, std::ssize(system_.present_) - system_.drift_.terms());
  }
  const Vector& weights() const { return weights_; }
  const Vector& coefficients() const { return coefficients_; }
  int steps() const { return steps_; }

  // The operator's Q Hᵀ ξ less the exact one.
  Vector ErrorAtProbes() const {
    return deviation_(system_.probes_.unknowns) - system_.probes_.exact * weights_;
  }

 private:
  Vector Deviation(const Vector& weights) const {
    return prior_.Apply(MultiplyTransposed(*system_.measurement_, weights), quiet_);
  }

  Vector Predict(const Vector& weights, const Vector& deviation) const {
    Matrix y = Multiply(*system_.measurement_, deviation);
    system_.noise_.AddProduct(weights, y);
    return y;
  }

  void FitDrift() {
    residual_ = y_ - Predict(weights_, deviation_);
    coefficients_ = system_.whitener_.FitDrift(residual_);
    residual_ -= system_.seen_ * coefficients_;
  }

  const IterativePosterior& system_;
  const Covariance& prior_;
  const Context& context_;
  // The progress of one product among hundreds says nothing.
  const Context quiet_ = {.is_cancelled = context_.is_cancelled,
                          .memory_limit = context_.memory_limit};
  Vector y_;
  Vector weights_;
  Vector deviation_;
  Vector coefficients_;
  Vector residual_;
  bool definite_ = true;
  int steps_ = 0;
};

IterativePosterior::IterativePosterior(const Entries& exact,
                                       std::shared_ptr<const SparseMatrix> measurement, Noise noise,
                                       Drift drift, Indices present, Index most_rank,
                                       const Context& context)
    : measurement_(std::move(measurement)),
      noise_(std::move(noise)),
      drift_(std::move(drift)),
      present_(std::move(present)),
      probes_(SampleProbes(exact, *measurement_, context)) {
  SeeDrift();
  const SparseMatrix& h = *measurement_;
  const Vector variances = noise_.Variances(h.rows());
  const double precision =
      (row_sums_.array() > 0).select(row_sums_.array().square() / variances.array(), 0).sum();
  InducedSignal signal = InduceSignal(exact, h, drift_.basis(), precision, most_rank, context);
  // The largest eigenvalue that is left, over a condition number that takes few iterations.
  enough_noise_ = row_sums_.squaredNorm() *
                  std::max(1e-4 * signal.variance_left / static_cast<double>(most_rank + 1),
                           1e-11 * (signal.variance > 0 ? signal.variance : 1));
  Vector row_scales = RowScales(h, variances, row_sums_, present_, signal);
  whitener_ = Whitener(std::move(row_scales), seen_, std::move(signal.factor), context);
}

IterativePosterior::IterativePosterior(Reader& reader,
                                       std::shared_ptr<const SparseMatrix> measurement, Noise noise,
                                       Drift drift, Indices present)
    : measurement_(std::move(measurement)),
      noise_(std::move(noise)),
      drift_(std::move(drift)),
      present_(std::move(present)),
      probes_(LoadProbes(reader, *measurement_)),
      enough_noise_(reader.Read<double>()) {
  SeeDrift();
  whitener_ = Whitener(reader, seen_);
}

void IterativePosterior::Save(Writer& writer) const {
  SaveProbes(probes_, writer);
  writer.Write(enough_noise_);
  whitener_.Save(writer);
}

void IterativePosterior::SeeDrift() {
  const SparseMatrix& h = *measurement_;
  CheckSurvey(h, noise_, drift_, present_);
  row_sums_.setZero(h.rows());
  row_sums_(present_) = AbsoluteRowSums(h)(present_);
  seen_ = Multiply(h, drift_.basis());
  CheckDriftIsSeen(drift_, seen_(present_, Eigen::all), row_sums_(present_));
}

Index IterativePosterior::UsefulRank(Index rows) { return std::min(kMostRank, 4 * rows); }

// The factor and the probes, the pivoting or the eigenvectors, and vectors of unknowns.
double IterativePosterior::PeakBytes(Index rows, Index unknowns, Index rank) {
  const auto columns = static_cast<double>(rank);
  return 8 * ((columns + 128) * static_cast<double>(rows) + 5 * columns * columns +
              32 * static_cast<double>(unknowns));
}

// ErrorModel has the gain of each probe. Here one solve, with random signs, gives their mean
// square.
double IterativePosterior::Amplification(const Covariance& prior, const Context& context) const {
  Random random(3);
  Vector errors = row_sums_;
  for (double& error : errors) error *= random.Uniform() < 0.5 ? -1 : 1;
  Iterate iterate(*this, prior, std::move(errors), context);
  iterate.Improve(kRoundGain);
  return RootMeanSquare(iterate.Field());
}

PosteriorMean IterativePosterior::Mean(const Covariance& prior, ConstVectorRef observations,
                                       ConstVectorRef prior_mean, double tolerance,
                                       const Context& context) const {
  const SparseMatrix& h = *measurement_;
  Iterate iterate(*this, prior, Innovation(h, present_, observations, prior_mean), context);
  const auto mean = [&]() -> Vector {
    return prior_mean.size() > 0 ? iterate.Field() + prior_mean : iterate.Field();
  };
  iterate.Improve(std::clamp(kIterationShare * tolerance, 1e-8, kRoundGain));
  PosteriorMean result = {.mean = mean()};

  // Each round measures the error of the mean before it, which the mean after it is well within.
  // Once only rounding is left to correct, the changes stop falling, and show its size.
  double error = std::numeric_limits<double>::infinity();
  for (bool gains = true; gains && error > kIterationShare * tolerance;) {
    iterate.Improve(kRoundGain);
    const Vector before = std::exchange(result.mean, mean());
    const double change = Relative(RootMeanSquare(result.mean - before), Variation(result.mean));
    gains = change < error / 2;
    error = change;
  }
  if (error > std::max(kNoSolution, tolerance)) iterate.FailToConverge();

  // The rounding of an exact format is already in the changes.
  const double amplification = IsExact(prior.method()) ? 0 : Amplification(prior, context);
  result.error_estimate =
      error + Relative(PropagateFieldError(iterate.ErrorAtProbes(), probes_.spread, amplification),
                       Variation(result.mean));
  if (drift_.terms() > 0) result.drift = drift_.to_user() * iterate.coefficients();
  result.rms_misfit = RootMeanSquare(Vector(observations - Multiply(h, result.mean))(present_));
  result.iterations = iterate.steps();
  result.reduced_chi_square = iterate.ChiSquare();
  return result;
}

Corrections IterativePosterior::Correct(const Covariance& prior, ConstMatrixRef innovations,
                                        double tolerance, const Context& context) const {
  Corrections result = {Matrix(prior.size(), innovations.cols())};
  Vector data = Vector::Constant(innovations.rows(), std::numeric_limits<double>::quiet_NaN());
  for (Index j = 0; j < innovations.cols(); ++j) {
    for (const Index row : present_) data[row] = innovations(row, j);
    const PosteriorMean column = Mean(prior, data, Vector(), tolerance, context);
    result.fields.col(j) = column.mean;
    result.error_estimate = std::max(result.error_estimate, column.error_estimate);
  }
  return result;
}

AggregateUncertainty IterativePosterior::OfAggregates(const AggregateProblem& problem,
                                                      double tolerance,
                                                      const Context& context) const {
  const Context quiet = {.is_cancelled = context.is_cancelled,
                         .memory_limit = context.memory_limit};
  const auto solve = [&](ConstMatrixRef y) {
    Matrix weights(y.rows(), y.cols());
    for (Index j = 0; j < y.cols(); ++j) {
      Iterate iterate(*this, problem.prior, y.col(j), quiet);
      iterate.Improve(kRoughResidual);
      weights.col(j) = iterate.weights();
    }
    return weights;
  };
  Matrix seen = Matrix::Zero(seen_.rows(), seen_.cols());
  seen(present_, Eigen::all) = seen_(present_, Eigen::all);
  return IterateAggregateUncertainty(problem, noise_, seen, solve, tolerance, context);
}

std::size_t IterativePosterior::bytes() const {
  return BytesOf(drift_.basis()) + BytesOf(noise_.full()) + BytesOf(present_) + BytesOf(row_sums_) +
         BytesOf(seen_) + BytesOf(probes_.exact) + whitener_.bytes();
}

}  // namespace hcov

#include "core/inference/iterative_posterior.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/base/archive.h"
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
// What a drift that extrapolates, a single trial and several of them may add to an estimate.
constexpr double kDriftMargin = 100;
constexpr double kOneTrialMargin = 30;
constexpr double kTrialsMargin = 2;
constexpr Index kMostTrials = 3;

// D^(−1/2), where D is R plus what the inducing unknowns leave, taken as white.
Vector RowScales(const Vector& variances, const Vector& row_sums, const Reach& reach,
                 const Indices& present, const InducedSignal& signal) {
  const double least = signal.variance * static_cast<double>(present.size()) / kWidestSpan;
  Vector scales = Vector::Zero(variances.size());
  for (const Index j : present) {
    CheckRowVaries(variances[j] > 0 || row_sums[j] > 0, j);
    const double size = std::max(variances[j] + signal.variance_left * std::pow(reach.norms[j], 2),
                                 least * std::pow(reach.sums[j], 2));
    scales[j] = size > 0 ? 1 / std::sqrt(size) : 1 / row_sums[j];
  }
  return scales;
}

// Σ reach² / R, the precision of all the data about a field of size 1.
double Precision(const Reach& reach, const Vector& variances) {
  return (reach.sums.array() > 0).select(reach.sums.array().square() / variances.array(), 0).sum();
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
    if (IsRoundingOf(whitener.Scale(residual_), whitener.Scale(y_))) return;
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

  const Vector& deviation() const { return deviation_; }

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
    coefficients_.setZero(system_.drift_.terms());
    // Twice, so that of data that lie on the trend only their own rounding is left.
    for (int pass = 0; pass < 2 && coefficients_.size() > 0; ++pass) {
      const Vector step = system_.whitener_.FitDrift(residual_);
      coefficients_ += step;
      residual_ -= system_.seen_ * step;
    }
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
      present_(std::move(present)) {
  const SparseMatrix& h = *measurement_;
  ColumnWeights(h, exact.size());
  SeeDrift();
  reach_ = Reach(exact, h, present_);
  const Vector variances = noise_.Variances(h.rows());
  InducedSignal signal = InduceSignal(exact, h, reach_.sums, drift_.basis(),
                                      Precision(reach_, variances), most_rank, context);
  // The largest eigenvalue that is left, over a condition number that takes few iterations.
  enough_noise_ = reach_.sums.squaredNorm() *
                  std::max(1e-4 * signal.variance_left / static_cast<double>(most_rank + 1),
                           1e-11 * (signal.variance > 0 ? signal.variance : 1));
  Vector row_scales = RowScales(variances, row_sums_, reach_, present_, signal);
  whitener_ = Whitener(std::move(row_scales), seen_, std::move(signal.factor), context);
}

IterativePosterior::IterativePosterior(Reader& reader,
                                       std::shared_ptr<const SparseMatrix> measurement, Noise noise,
                                       Drift drift, Indices present)
    : measurement_(std::move(measurement)),
      noise_(std::move(noise)),
      drift_(std::move(drift)),
      present_(std::move(present)),
      enough_noise_(reader.Read<double>()) {
  reach_.sums = reader.ReadMatrix<Vector>();
  reach_.norms = reader.ReadMatrix<Vector>();
  reach_.entry = reader.Read<double>();
  RequireIntact(reach_.sums.size() == measurement_->rows() &&
                    reach_.norms.size() == reach_.sums.size() && reach_.sums.allFinite(),
                "preconditioner");
  SeeDrift();
  whitener_ = Whitener(reader, seen_);
}

void IterativePosterior::Save(Writer& writer) const {
  writer.Write(enough_noise_);
  writer.WriteMatrix(reach_.sums);
  writer.WriteMatrix(reach_.norms);
  writer.Write(reach_.entry);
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

// The factor and the iteration, the pivoting or the eigenvectors, and vectors of unknowns.
double IterativePosterior::PeakBytes(Index rows, Index unknowns, Index rank) {
  const auto columns = static_cast<double>(rank);
  return 8 * ((columns + 128) * static_cast<double>(rows) + 5 * columns * columns +
              32 * static_cast<double>(unknowns));
}

// The root mean square of e − K H e. Each solve here costs a part of the mean's own, so cheap
// bounds come first, and better ones only until the error is within `allowed`.
double IterativePosterior::OperatorError(const Covariance& prior, const Iterate& solved,
                                         double allowed, const Context& context) const {
  const SparseMatrix& h = *measurement_;
  Matrix weights = solved.weights();
  Matrix fields = solved.deviation();
  const SparseMatrix x = Matrix(MultiplyTransposed(h, weights).transpose()).sparseView();
  double in_field = 0;
  double under_rows = 0;
  const auto probe = [&] {
    const Probes probes(prior.exact(), h, reach_, weights, fields);
    const Vector errors = solved.deviation()(probes.unknowns()) -
                          ExactCrossCovariance(prior.exact(), probes.unknowns(), x, context);
    in_field = probes.ErrorInField(errors, solved.weights(), reach_);
    under_rows = probes.UnderRows(errors, solved.weights(), weights.rightCols(1), reach_);
  };
  const auto respond = [&](Vector errors) {
    Iterate iterate(*this, prior, std::move(errors), context);
    iterate.Improve(kRoundGain);
    return iterate;
  };
  probe();
  // Without a drift, the gain turns noise into no more than the prior's own variance.
  const double bound = std::sqrt(reach_.entry * Precision(reach_, noise_.Variances(h.rows())));
  if (in_field + kDriftMargin * bound * under_rows <= allowed && !noise_.is_full()) {
    return in_field + bound * under_rows;
  }

  const Matrix signs = RandomSigns(h.rows(), kMostTrials, 3);
  double error = 0;
  for (Index trials = 1; trials <= kMostTrials; ++trials) {
    const Iterate trial = respond(reach_.For(prior).cwiseProduct(signs.col(trials - 1)));
    weights.conservativeResize(Eigen::NoChange, trials + 1);
    fields.conservativeResize(Eigen::NoChange, trials + 1);
    weights.col(trials) = trial.weights();
    fields.col(trials) = trial.Field();
    probe();
    error = in_field + under_rows * RootMeanSquare(fields.rightCols(trials).reshaped());
    // One trial may all but miss the few directions that the gain amplifies.
    if (kOneTrialMargin * error <= allowed || error > allowed) break;
  }
  if (kTrialsMargin * error <= kTrustedShare * allowed) return kTrialsMargin * error;
  const auto exact = ExactSignal(prior.exact(), h, solved.weights(), context);
  if (!exact) return kTrialsMargin * error;
  const Vector in_data = Multiply(h, solved.deviation()) - *exact;
  return kTrialsMargin * (in_field + RootMeanSquare(respond(in_data).Field()));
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
    const double change =
        Relative(RootMeanSquare(result.mean - before), Variation(result.mean, prior_mean));
    gains = change < error / 2;
    error = change;
  }
  if (error > std::max(kNoSolution, tolerance)) iterate.FailToConverge();

  const double size = Variation(result.mean, prior_mean);
  const double allowed = std::max(tolerance - error, (1 - kIterationShare) * tolerance) * size;
  result.error_estimate = error + Relative(OperatorError(prior, iterate, allowed, context), size);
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
         BytesOf(seen_) + 2 * BytesOf(reach_.sums) + whitener_.bytes();
}

}  // namespace hcov

#include "core/kalman/reduced_rehearsal.h"

#include <Eigen/LU>
#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/kalman/reduced_probes.h"

namespace hcov {
namespace {

constexpr Index kSeries = 8;
constexpr double kSettled = 1e-3;
constexpr double kOverflowing = 1e100;

// Any run of filter steps maps P to A (I + P J)⁻¹ P Aᵀ + C, and two equal runs make one of the same
// form: the doubling algorithm for Riccati equations.
class Leap {
 public:
  // One step.
  Leap(const ReducedSpace& space, const Matrix& seen, const Matrix& noise, const Context& context)
      : context_(context), c_(space.process()) {
    const ReducedGain update = UpdateCovariance(c_, seen, noise, context);
    a_ = space.transition()->Carry(Matrix::Identity(space.rank(), space.rank()), context);
    Matrix seen_before = seen * a_;
    a_.noalias() -= update.gain * seen_before;
    SolveLower(update.innovation, Transpose::kNo, seen_before);
    j_ = seen_before.transpose() * seen_before;
  }

  Matrix Apply(const Matrix& covariance) const {
    if (covariance.isZero(0)) return c_;
    return Finish(Factor(covariance).solve(covariance));
  }

  void Double() {
    const auto factor = Factor(c_);
    const Matrix damped = factor.solve(a_);
    c_ = Finish(factor.solve(c_));
    j_ += Times(a_.transpose(), Times(j_, damped));
    a_ = Times(a_, damped);
  }

 private:
  Matrix Times(const Matrix& a, const Matrix& b) const { return MultiplyDense(a, b, context_); }

  Eigen::PartialPivLU<Matrix> Factor(const Matrix& covariance) const {
    Matrix system = Times(covariance, j_);
    system.diagonal().array() += 1;
    return Eigen::PartialPivLU<Matrix>(system);
  }

  Matrix Finish(const Matrix& damped) const {
    const Matrix carried = Times(Times(a_, damped), a_.transpose());
    return c_ + 0.5 * (carried + carried.transpose());
  }

  const Context& context_;
  Matrix a_;
  Matrix c_;
  Matrix j_;
};

// One of the two filters, with a mean for each of several series.
class Understudy {
 public:
  Understudy(const Dynamics& dynamics, const ReducedSpace& space, const Context& context)
      : context_(context),
        space_(space),
        scale_(dynamics.initial_scale),
        seen_(space.Observe(*dynamics.measurement)),
        noise_(SoftenedNoise(dynamics)),
        leap_(space, seen_, noise_, context),
        means_(Matrix::Zero(space.rank(), kSeries)) {}

  // Takes the gain and variance of the step after `steps`: 0, then 1, 2, 4 and so on. Returns false
  // if F has made the covariance too large for double precision.
  bool LeapTo(Index steps) {
    Matrix covariance = space_.Initial(scale_);
    if (steps > 1) leap_.Double();
    if (steps > 0) covariance = leap_.Apply(covariance);
    if (!(covariance.norm() <= kOverflowing * space_.process().norm())) return false;
    space_.transition()->Predict(covariance, space_.process(), 1, context_);
    try {
      update_ = UpdateCovariance(covariance, seen_, noise_, context_);
    } catch (const Error& error) {
      // The real series may end long before this, and its steps are checked in their turn.
      if (error.code() != ErrorCode::kNumerical || steps == 0) throw;
      return false;
    }
    variance_ = space_.Variance(covariance, {steps + 1, scale_});
    return true;
  }

  // Predicts, and returns the observations that it expects.
  Matrix Expect() {
    means_ = space_.transition()->Carry(means_, context_);
    return seen_ * means_;
  }
  Matrix DrawInnovations(Random& random) const {
    return update_.innovation.triangularView<Eigen::Lower>() *
           RandomSigns(seen_.rows(), kSeries, random);
  }
  void Correct(const Matrix& innovations) { means_.noalias() += update_.gain * innovations; }

  Matrix Means() const { return space_.Expand(means_); }
  const Vector& variance() const { return variance_; }

 private:
  // Observations that are singular together may never be present together.
  Matrix SoftenedNoise(const Dynamics& dynamics) const {
    Matrix noise = dynamics.noise->Block(AllIndices(seen_.rows()));
    const Vector signal = (seen_ * space_.process()).cwiseProduct(seen_).rowwise().sum();
    for (Index i = 0; i < noise.rows(); ++i) {
      const double spread = noise(i, i) + signal(i);
      noise(i, i) += spread > 0 ? 1e-8 * spread : 1;
    }
    return noise;
  }

  const Context& context_;
  const ReducedSpace& space_;
  double scale_;
  Matrix seen_;
  Matrix noise_;
  Leap leap_;
  Matrix means_;
  ReducedGain update_;
  Vector variance_;
};

// Unlike std::max, keeps a NaN from passing for a small error.
void Raise(double& worst, double error) { worst = std::max(worst, std::isnan(error) ? 1 : error); }

}  // namespace

void Rehearse(const Dynamics& dynamics, const Context& context, ReducedPlan& plan) {
  Understudy fine(dynamics, *plan.fine, context);
  Understudy coarse(dynamics, *plan.coarse, context);
  const Gauge gauge(dynamics);
  Random random(4);
  Vector earlier = Vector::Zero(dynamics.size());
  Index step = 0;
  for (Index leap = 0; leap <= kReducedHorizon; leap = std::max<Index>(1, 2 * leap)) {
    context.Report("sizing the basis", static_cast<double>(leap) / kReducedHorizon);
    if (!fine.LeapTo(leap) || !coarse.LeapTo(leap)) break;
    for (; step <= leap; ++step) {
      const Matrix innovations = fine.DrawInnovations(random);
      coarse.Correct(fine.Expect() + innovations - coarse.Expect());
      fine.Correct(innovations);
    }
    const Matrix means = fine.Means();
    Raise(plan.mean_error, gauge.OfMeans(means - coarse.Means(), means));
    Raise(plan.mean_error, plan.fine->outside().Escaped(step));
    Raise(plan.variance_error, plan.VarianceError(gauge, fine.variance(), coarse.variance(),
                                                  {step, dynamics.initial_scale}));
    if (leap >= 64 && gauge.OfVariances(fine.variance() - earlier, earlier) <= kSettled) break;
    earlier = fine.variance();
  }
}

}  // namespace hcov

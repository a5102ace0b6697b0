#include "core/nonlinear/line_search.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"

namespace hcov {
namespace {

// No trial multiplies a field by more than e to this power.
constexpr double kLongestReach = 4;
constexpr int kMostTrials = 10;
constexpr double kDampingFactor = 10;
constexpr int kMostDampings = 10;
constexpr Index kFewDriftTerms = 10;
constexpr double kDriftDifference = 1e-3;
// Smaller gains could lead a logarithm down to where the data no longer see it.
constexpr double kLeastDriftGain = 0.1;

bool Replaces(Iterate trial, Iterate& best) {
  if (!(trial.objective() < best.objective())) return false;
  best = std::move(trial);
  return true;
}

}  // namespace

Direction LineSearch::Toward(const Linearization::Solution& end) const {
  const Point change(end.point.all - from_.point.all, end.point.size);
  const Vector pull = problem_.weights.Weigh(problem_.Residual(from_.predicted));
  return {change, end.change, from_.point.w().dot(change.z()) - pull.dot(end.change)};
}

// The prior's part is updated and not recomputed, so that a tighter operator cannot disturb it.
Iterate LineSearch::At(const Vector& change) const {
  const Point step(change, from_.point.size);
  Iterate moved = {{from_.point.all + change, step.size}};
  moved.predicted = problem_.Predict(moved.point.z());
  moved.misfit = problem_.Misfit(moved.predicted);
  moved.of_prior =
      from_.of_prior + from_.point.w().dot(step.z()) + std::max(step.w().dot(step.z()), 0.0) / 2;
  moved.knows_w = from_.knows_w;
  return moved;
}

bool LineSearch::IsInReach(const Vector& change) const {
  return problem_.map.Reach(change) <= kLongestReach;
}

LineSearch::Found LineSearch::Along(const Direction& direction) const {
  const Vector& change = direction.change.all;
  const double start = from_.objective();
  double share = std::min(1.0, kLongestReach / problem_.map.Reach(change));
  Iterate best = At(share * change);
  const bool met_failure = !std::isfinite(best.misfit);
  if (-direction.slope <= kObjectiveRounding * start) return {best, share, met_failure};

  // This is ½ for a whole step of a linear problem, and it places the parabola's lowest point.
  const auto gain = [&] { return (start - best.objective()) / (-direction.slope * share); };
  for (int trial = 1; trial < kMostTrials && !(gain() >= 0.25); ++trial) {
    const double shorter =
        share * (std::isfinite(best.misfit) ? std::max(0.5 / (1 - gain()), 0.1) : 0.4);
    Iterate other = At(shorter * change);
    if (gain() > 0 && other.objective() >= best.objective()) break;
    best = std::move(other);
    share = shorter;
  }
  // From far above, a step in a logarithm is −1 however far there is to go.
  const double promised = start + direction.slope / 2;
  if (share == 1 && from_.knows_w &&
      (gain() > 0.75 || best.objective() > 4 * promised + 0.1 * start)) {
    for (int trial = 1; trial < kMostTrials && IsInReach(2 * share * change); ++trial) {
      if (!Replaces(At(2 * share * change), best)) break;
      share *= 2;
    }
  }
  return {best, best.objective() < start ? share : 0, met_failure};
}

// The predictions depart from their linearization as the square of the share. The same system
// gives the change that makes up for that.
void LineSearch::Bend(Linearization& linear, double aim, const Direction& direction,
                      const Found& straight, Iterate& best) const {
  const Vector excess = problem_.weights.Present(
      Vector(straight.best.predicted - from_.predicted - straight.share * direction.seen));
  const Vector residual = problem_.Residual(from_.predicted) - excess;
  const Vector bend = (linear.Solve({problem_.prior_mean, residual, aim}).point.all -
                       from_.point.all - direction.change.all) /
                      (straight.share * straight.share);
  double last = HUGE_VAL;
  for (int doublings = 1; doublings < kMostTrials; ++doublings) {
    const double share = std::min(std::ldexp(straight.share, doublings), 1.0);
    const Vector change = share * (direction.change.all + share * bend);
    if (!IsInReach(change)) return;
    Iterate trial = At(change);
    const bool gains =
        trial.objective() < std::min(std::exchange(last, trial.objective()), from_.objective());
    Replaces(std::move(trial), best);
    if (!gains || share == 1) return;
  }
}

// A penalty (μ − 1) on the step in the prior's norm is the same as R times μ, with the prior mean
// moved toward the iterate. So J Q Jᵀ serves again.
void LineSearch::Damp(Linearization& linear, double aim, Iterate& best) const {
  const Vector none = Vector::Zero(from_.point.all.size() - problem_.size());
  const Vector origin = Stack(problem_.prior_mean, none);
  for (int rung = 1; rung <= kMostDampings; ++rung) {
    const double damping = std::pow(kDampingFactor, rung);
    const Point mean(origin + (1 - 1 / damping) * (from_.point.all - origin), problem_.size());
    Point end = linear.Solve({mean.z(), problem_.Residual(from_.predicted), aim, damping}).point;
    end.all.tail(none.size()) += mean.all.tail(none.size());
    const Vector change = end.all - from_.point.all;
    Iterate trial = At(std::min(1.0, kLongestReach / problem_.map.Reach(change)) * change);
    const bool gains = trial.objective() < from_.objective();
    if (!Replaces(std::move(trial), best) && gains) return;
  }
}

void LineSearch::MoveDrift(Iterate& best) const {
  const Matrix& basis = problem_.drift.basis();
  if (basis.cols() == 0 || basis.cols() > kFewDriftTerms) return;
  const Matrix seen =
      problem_.Differences(from_.point.z(), from_.predicted, basis, kDriftDifference);
  if (!seen.allFinite()) return;
  const Matrix weighed = problem_.weights.Weigh(seen);
  Matrix factor = weighed.transpose() * seen;
  Vector shares = weighed.transpose() * problem_.Residual(from_.predicted);
  if (!FactorCholesky(factor, {})) return;
  SolveLower(factor, Transpose::kNo, shares);
  if (!(shares.squaredNorm() / 2 > kLeastDriftGain * from_.misfit)) return;
  SolveLower(factor, Transpose::kYes, shares);
  const Point step(basis * shares, Vector::Zero(basis.rows()),
                   problem_.drift.to_user().lazyProduct(shares));
  Iterate trial = Along(Toward({{from_.point.all + step.all, step.size}, seen * shares, 0})).best;
  if (trial.misfit < (1 - kLeastDriftGain) * from_.misfit) Replaces(std::move(trial), best);
}

}  // namespace hcov

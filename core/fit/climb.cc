#include <algorithm>
#include <cmath>
#include <optional>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/fit/optimize.h"

namespace hcov {
namespace {

// Flatter directions are taken to have this curvature, which keeps steps finite.
constexpr double kLeastCurvature = 1e-3;
constexpr double kLongestStep = 1.5;
// A change of log-likelihood that says nothing about the parameters.
constexpr double kImmaterial = 1e-3;
// Ending 0.1 standard errors from the maximum costs this much.
constexpr double kCloseEnough = 0.005;
// A fit that stops with more than this to gain has not converged.
constexpr double kUnconverged = 0.1;
// Without a guide, a step takes several times as many evaluations.
constexpr double kWorthExactSteps = 0.1;

// Steps along the principal axes of the information, over the coordinates inside the box.
struct Stencil {
  Indices inside;
  Matrix axes;  // Orthonormal columns.
  Vector steps;
  Vector curvatures;

  // A step is so many standard errors that its effect stands clear of the values' `error`.
  Stencil(const Summit& summit, const Box& box, double error) : inside(box.Inside(summit.x)) {
    Matrix vectors = summit.information(inside, inside);
    curvatures = DecomposeSymmetric(vectors);
    axes = Matrix::Zero(summit.x.size(), size());
    axes(inside, Eigen::all) = vectors;
    const double width = std::clamp(10 * std::sqrt(error), 0.005, 1.0);
    steps = (width / curvatures.array().abs().max(1.0).sqrt()).min(0.25);
  }

  Index size() const { return std::ssize(inside); }
  Vector Step(Index j) const { return steps[j] * axes.col(j); }
};

// Returns the gradient, and renews the information along the axes, or with `whole` between them
// too. Returns nothing if a value is not finite.
std::optional<Vector> Differentiate(const Objective& f, const Box& box, bool whole, Summit& at) {
  const Vector& x = at.x;
  if (f.slope) {
    if (!std::isfinite(f(x))) return std::nullopt;
    Slope slope = f.slope(x);
    at.information = std::move(slope.information);
    return std::move(slope.gradient);
  }
  const bool unknown = at.information.size() == 0;
  if (unknown) at.information = Matrix::Identity(x.size(), x.size());
  const Stencil stencil(at, box, f.error(x));
  const Index size = stencil.size();
  const double centre = f(x);
  Vector ahead(size);
  Vector behind(size);
  for (Index j = 0; j < size; ++j) {
    ahead[j] = f(x + stencil.Step(j)) - centre;
    behind[j] = f(x - stencil.Step(j)) - centre;
    if (!std::isfinite(ahead[j] + behind[j])) return std::nullopt;
  }
  Matrix drops = (-ahead - behind).asDiagonal();
  for (Index j = 0; (whole || unknown) && j < size; ++j) {
    for (Index i = 0; i < j; ++i) {
      const Vector step = stencil.Step(i) + stencil.Step(j);
      double drop = ahead[i] + ahead[j] + centre - f(x + step);
      // Until the axes are known, the error of one side alone would swamp the small curvatures.
      if (unknown) drop = (drop + behind[i] + behind[j] + centre - f(x - step)) / 2;
      drops(i, j) = drops(j, i) = drop;
    }
  }
  if (!drops.allFinite()) return std::nullopt;
  const Matrix duals = stencil.axes * stencil.steps.cwiseInverse().asDiagonal();
  at.information = duals.lazyProduct(drops).eval().lazyProduct(duals.transpose());
  return Vector(duals * (ahead - behind) / 2);
}

// The maximum of the quadratic model, with more curvature added until the step is within `reach`.
// Coordinates that would leave the box stop on its side.
Vector NewtonStep(const Summit& at, const Box& box, const Vector& gradient, double reach) {
  Vector step = Vector::Zero(at.x.size());
  for (Indices open = box.Inside(at.x); !open.empty();) {
    step(open).setZero();
    Matrix axes = at.information(open, open);
    const Vector curvatures = DecomposeSymmetric(axes).cwiseAbs();
    const Vector left = gradient - at.information * step;
    const Vector slopes = axes.transpose() * Vector(left(open));
    Vector moves;
    for (double added = kLeastCurvature; moves.size() == 0 || moves.norm() > reach; added *= 2) {
      moves = slopes.array() / curvatures.array().max(added);
    }
    step(open) = axes * moves;
    const Vector wanted = at.x + step;
    const Vector allowed = box.Clamp(wanted);
    const auto stopped = std::erase_if(open, [&](Index i) {
      if (allowed[i] == wanted[i]) return false;
      step[i] = (allowed[i] - at.x[i]) * (1 + 1e-12);  // So that it ends exactly there.
      return true;
    });
    if (stopped == 0) break;
  }
  return step;
}

double PredictedGain(const Summit& at, const Vector& gradient, const Vector& step) {
  return gradient.dot(step) - step.dot(at.information * step) / 2;
}

// A logarithm approaches a bound such as no noise ever more slowly, so the bounds are tried.
bool MoveToBounds(const Objective& f, const Box& box, Summit& at) {
  bool moved = false;
  for (const Index i : box.Inside(at.x)) {
    if (at.information(i, i) > 1 || !std::isfinite(box.lower[i])) continue;
    const double margin = kImmaterial + f.error(at.x);
    Vector low = at.x;
    Vector high = at.x;
    low[i] = box.lower[i];
    high[i] = box.upper[i];
    const Vector& better = f(low) >= f(high) ? low : high;
    // A coordinate without any effect stays, or it would be blamed for another's bound.
    if (f(better) < f(at.x) - margin || std::abs(f(low) - f(high)) <= margin) continue;
    at.x = better;
    moved = true;
  }
  return moved;
}

// Walks in from the bound until the guide falls, and tries the objective where that is best.
bool LeaveBounds(const Objective& f, const Objective& guide, const Box& box, Summit& at) {
  bool moved = false;
  for (Index i = 0; i < at.x.size(); ++i) {
    if (!box.OnBound(at.x, i)) continue;
    const double sign = at.x[i] <= box.lower[i] ? 1 : -1;
    const double level = guide(at.x);
    Vector best = at.x;
    Vector next = at.x;
    for (double stride = 0.02; guide(next) > guide(best) - 0.05;
         stride = std::min(4 * stride, 1.5)) {
      if (guide(next) > guide(best)) best = next;
      next[i] += sign * stride;
      if (box.OnBound(next, i)) break;
    }
    const bool guide_gains = guide(best) > level + 2 * kImmaterial;
    if (!guide_gains && (box.OnBound(next, i) || !std::isfinite(guide(next)))) continue;
    const Vector& trial = guide_gains ? best : next;
    if (f(trial) <= f(at.x) + 2 * (kImmaterial + f.error(at.x))) continue;
    at.x = trial;
    at.information.resize(0, 0);
    moved = true;
  }
  return moved;
}

// The slope of objective − guide, by one step along each axis.
std::optional<Vector> SlopeOfDifference(const Objective& f, const Objective& guide, const Box& box,
                                        const Summit& at) {
  const Stencil stencil(at, box, std::max(f.error(at.x), guide.error(at.x)));
  const double centre = f(at.x) - guide(at.x);
  Vector slope = Vector::Zero(at.x.size());
  for (Index j = 0; j < stencil.size(); ++j) {
    const Vector probe = at.x + stencil.Step(j);
    slope += (f(probe) - guide(probe) - centre) / stencil.steps[j] * stencil.axes.col(j);
    if (!slope.allFinite()) return std::nullopt;
  }
  return slope;
}

}  // namespace

Indices Box::Inside(const Vector& x) const {
  Indices inside = AllIndices(x.size());
  std::erase_if(inside, [&](Index i) { return OnBound(x, i); });
  return inside;
}

Summit Ascend(const Objective& f, const Box& box, Summit at, double enough, int most_rounds) {
  if (at.x.size() == 0) return at;
  bool doubtful = false;
  double reach = kLongestStep;
  for (int round = 0; round < most_rounds; ++round) {
    const std::optional<Vector> gradient = Differentiate(f, box, doubtful, at);
    at.blocked = !gradient;
    if (!gradient) break;
    const double level = f(at.x);
    const double error = f.error(at.x);
    at.shortfall = PredictedGain(at, *gradient, NewtonStep(at, box, *gradient, kLongestStep));
    const bool last = at.shortfall < std::max(enough, error);
    bool moved = false;
    for (int attempt = 0; attempt < (last ? 1 : 6) && !moved; ++attempt) {
      const Vector step = NewtonStep(at, box, *gradient, reach);
      const Vector next = box.Clamp(at.x + step);
      const double gain = f(next) - level;
      const double predicted = PredictedGain(at, *gradient, step);
      at.blocked = at.blocked || !std::isfinite(gain);
      moved = gain > -error;
      if (moved) at.x = next;
      reach = gain > predicted / 4 ? std::min(2 * reach, kLongestStep)
                                   : std::max(step.norm() / 3, 1e-6);
      if (!moved || last) continue;
      doubtful = attempt > 0 || std::abs(gain - predicted) > 0.2 * predicted || round % 3 == 2;
    }
    at.blocked = at.blocked && !last;
    if (last || (!moved && doubtful)) break;
    doubtful = doubtful || !moved;
  }
  return at;
}

Summit Climb(const Objective& objective, const Box& box, Summit from, double enough) {
  constexpr int kMostRounds = 25;
  if (from.x.size() == 0) return from;
  for (int pass = 0;; ++pass) {
    from = Ascend(objective, box, std::move(from), enough, kMostRounds);
    if (pass == 3) return from;
    if (!MoveToBounds(objective, box, from) && !LeaveBounds(objective, objective, box, from)) {
      return from;
    }
  }
}

Summit Correct(const Objective& objective, const Objective& guide, const Box& box, Summit from) {
  constexpr int kMostRounds = 4;
  if (from.x.size() == 0) return from;
  const double error = objective.error(from.x);
  const double enough = std::max(kCloseEnough, error);
  if (LeaveBounds(objective, guide, box, from)) MeasureInformation(guide, box, from);
  for (int round = 0; round < kMostRounds; ++round) {
    const Vector x = from.x;
    const std::optional<Vector> slope = SlopeOfDifference(objective, guide, box, from);
    if (!slope) break;
    const Objective model = {[&](const Vector& z) { return guide(z) + slope->dot(z - x); },
                             guide.error};
    // The linear model holds only nearby.
    const Box near = {box.Clamp(x.array() - 1), box.Clamp(x.array() + 1)};
    Summit next = Ascend(model, near, from, kCloseEnough, 8);
    const double predicted = model(next.x) - model(x);
    const double gain = objective(next.x) - objective(x);
    if (!(gain > predicted / 4 - enough)) {
      if (predicted > kWorthExactSteps) break;
      // Too far, for a small gain: the top of the parabola along the step will do.
      const Vector top = x + predicted / (2 * predicted - gain) * (next.x - x);
      if (top.allFinite() && objective(top) > objective(x)) from.x = top;
      from.shortfall = predicted;
      return from;
    }
    // What is left goes with the square of the model's relative error.
    const double miss = std::min(std::abs(gain / std::max(predicted, kImmaterial) - 1), 1.0);
    const bool cut_short = near.Inside(next.x) != box.Inside(next.x);
    const bool has_arrived = next.shortfall < enough && !cut_short;
    from = std::move(next);
    if (cut_short) {
      from.information.resize(0, 0);
      MeasureInformation(guide, box, from);
    }
    from.shortfall = predicted * std::max(miss * miss, 0.01);
    if (predicted < enough || (has_arrived && from.shortfall < enough)) return from;
  }
  // The guide misleads.
  return Ascend(objective, box, std::move(from), enough, 8);
}

void WarnIfUnfinished(const Summit& summit, std::vector<std::string>& warnings) {
  if (summit.blocked) {
    warnings.emplace_back(
        "fit: the search ended where the matrix becomes numerically singular, which may be short "
        "of the maximum; add noise or let it be fitted, or choose a rougher kernel");
  } else if (summit.shortfall > kUnconverged) {
    warnings.push_back(
        fmt::format("fit: the search did not converge, and the log-likelihood may still rise by "
                    "{:.2g}; start again from this result, or hold some parameters fixed",
                    summit.shortfall));
  }
}

void MeasureInformation(const Objective& objective, const Box& box, Summit& summit) {
  if (summit.x.size() > 0 && !Differentiate(objective, box, true, summit)) summit.blocked = true;
}

}  // namespace hcov

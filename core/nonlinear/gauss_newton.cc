#include "core/nonlinear/gauss_newton.h"

#include <algorithm>
#include <cmath>

#include "core/base/validate.h"
#include "core/nonlinear/anderson.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

constexpr int kDefaultSteps = 100;
// No trial multiplies a field by more than e to this power.
constexpr double kLongestReach = 4;
constexpr int kMostTrials = 10;
// A step that had to be cut below this share is tried with damping.
constexpr double kShortStep = 0.25;
constexpr double kDampingFactor = 10;
constexpr double kMostDamping = 1e8;
// A step need only be accurate to this share of its length.
constexpr double kStepAccuracy = 0.3;
// The objective cannot show changes below this share of itself.
constexpr double kRounding = 1e-13;
constexpr int kMostBlindSteps = 8;

struct Iterate {
  Point point;
  Vector predicted = {};
  double misfit = HUGE_VAL;
  double of_prior = 0;
  // A user's start comes without its w. It borrows that of each step's end, which gives a lower
  // bound on the prior's part, until a whole step is taken.
  bool knows_w = true;

  double objective() const { return misfit + of_prior; }
};

struct Direction {
  Point change;
  double slope = 0;  // Of the objective.
};

class GaussNewton {
 public:
  GaussNewton(NonlinearProblem& problem, const NonlinearOptions& options)
      : problem_(problem), options_(options), tolerance_(problem.model.tolerance), at_(Start()) {}

  Mode Run(const Linearizer& linearize) {
    Mode mode = {.point = at_.point, .predicted = {}, .history = {at_.objective()}};
    const int steps = options_.max_steps > 0 ? options_.max_steps : kDefaultSteps;
    for (int step = 1; step <= steps && mode.outcome == Mode::Outcome::kOutOfSteps; ++step) {
      problem_.resources.context().Report(
          "fitting", std::clamp(std::log(mode.error) / std::log(tolerance_), 0.0, 1.0));
      mode.linearization = nullptr;
      mode.linearization = linearize(at_.point.z(), at_.predicted);
      ++mode.jacobians;
      std::optional<Iterate> next = Step(mode);
      if (!next) break;
      at_ = *std::move(next);
      mode.history.push_back(at_.misfit + std::max(at_.of_prior, 0.0));
      if (options_.on_step) {
        options_.on_step(step, Vector(problem_.map.Field(at_.point.z())), mode.history.back());
      }
    }
    mode.point = std::move(at_.point);
    mode.predicted = std::move(at_.predicted);
    return mode;
  }

 private:
  Iterate Start() const {
    Vector z = problem_.prior_mean;
    if (options_.start) {
      RequireFinite("start", options_.start->AsVector());
      z = problem_.map.Latent(options_.start->AsVector());
    }
    const Drift& trend = problem_.orthonormal;
    const Vector shares = trend.basis().transpose() * (z - problem_.prior_mean);
    const Vector beta = trend.to_user().lazyProduct(shares);
    Iterate start = {{z, Vector::Zero(z.size()), problem_.drift.to_user().lazyProduct(beta)}};
    start.knows_w = (z - problem_.prior_mean - trend.basis() * shares).norm() <= 1e-12 * z.norm();
    RequireIn("prior_mean", problem_.map.Field(z).allFinite(),
              "its transform overflows; it is the mean of z, such as the logarithm of the field");
    start.predicted = problem_.Predict(z);
    start.misfit = problem_.Misfit(start.predicted);
    for (Index row = 0; row < problem_.rows(); ++row) {
      RequireIn("forward", std::isfinite(start.predicted[row]),
                "{} for observation {} at the start; give a start at which the model runs",
                start.predicted[row], row + 1);
    }
    RequireIn("start", std::isfinite(start.misfit), "its misfit overflows; give a nearer one");
    return start;
  }

  // Empty if the iterate stays. It records the error, and the outcome if there is to be no more.
  std::optional<Iterate> Step(Mode& mode) {
    Linearization& linear = *mode.linearization;
    const Linearization::Solution solution = SolveForStep(linear);
    mode.iterations += solution.iterations;
    if (!at_.knows_w) {
      Borrow(solution.point);
      if (mode.jacobians == 1) mode.history[0] = at_.misfit + std::max(at_.of_prior, 0.0);
    }
    const Direction direction = Toward(solution.point, solution.change);
    if (problem_.is_linear()) {
      mode.error = mode.error_of_solve = solution.error;
      mode.outcome = Mode::Outcome::kConverged;
      return Along(direction.change, 1);
    }

    const Yardstick yardstick = problem_.YardstickOf(solution.point.z());
    UpdateAmplification(yardstick, direction.change.z());
    const double of_steps = std::min(amplification_ * length_, 1.0);
    mode.error_of_solve = solution.error;
    mode.error = std::min(std::hypot(of_steps, solution.error), 1.0);
    if (mode.error <= tolerance_ ||
        (aim_ <= Goal() && solution.error > Goal() && of_steps <= kStepAccuracy * solution.error)) {
      mode.outcome = Mode::Outcome::kConverged;
      Iterate last = Along(direction.change, 1);
      return last.objective() <= at_.objective() ? std::optional(std::move(last)) : std::nullopt;
    }

    auto [best, share] = Search(direction);
    if (share < kShortStep && !(best.objective() < at_.objective() / 2)) {
      anderson_.Reset();
      Damp(linear, best);
    } else if (at_.knows_w) {
      Accelerate(yardstick, solution.point, best);
    }
    const bool is_blind = -direction.slope <= kRounding * at_.objective();
    if (best.objective() < at_.objective()) return best;
    if (is_blind && ++blind_steps_ <= kMostBlindSteps && std::isfinite(best.misfit)) return best;
    mode.outcome = Mode::Outcome::kStalled;
    return std::nullopt;
  }

  double Goal() const { return (problem_.is_linear() ? 1 : 0.8) * tolerance_; }

  Linearization::Solution SolveForStep(Linearization& linear) {
    const auto wanted = [&] {
      return problem_.is_linear() ? Goal() : std::max(Goal(), kStepAccuracy * length_);
    };
    while (true) {
      aim_ = wanted();
      Linearization::Solution solution = linear.Solve(problem_.prior_mean, 1, aim_);
      // An iterate that fits the data and the prior exactly has no variation to measure by.
      const bool is_exact = at_.knows_w && at_.objective() <= kRounding * kRounding;
      length_ =
          is_exact
              ? 0
              : problem_.YardstickOf(solution.point.z()).Share(solution.point.z() - at_.point.z());
      if (is_exact) solution.error = 0;
      const bool must_repeat =
          wanted() <= Goal()
              ? aim_ > Goal() && (problem_.needs_differences() || solution.error > Goal())
              : solution.error > wanted() && wanted() < 0.9 * aim_;
      if (!must_repeat) return solution;
    }
  }

  // If steps contract by ρ, an iterate lies 1 / (1 − ρ) steps from the mode. The last two tell.
  void UpdateAmplification(const Yardstick& yardstick, const Vector& step) {
    double latest = 1;
    if (last_step_.size() > 0) {
      latest = yardstick.Norm(Vector(at_.point.z() - last_z_)) /
               yardstick.Norm(Vector(step - last_step_));
      latest = std::isfinite(latest) ? std::clamp(latest, 1.0, 1000.0) : 1;
    }
    amplification_ = std::max(latest, std::exchange(last_amplification_, latest));
    last_z_ = at_.point.z();
    last_step_ = step;
  }

  void Borrow(const Point& end) {
    at_.point = Point(at_.point.z(), end.w(), end.beta());
    at_.of_prior = end.w().dot(at_.point.z() - problem_.prior_mean) -
                   end.w().dot(end.z() - problem_.prior_mean) / 2;
  }

  Direction Toward(const Point& end, const Vector& change) const {
    const Point step(end.all - at_.point.all, end.size);
    const Vector pull = problem_.weights.Weigh(problem_.Residual(at_.predicted));
    return {step, at_.point.w().dot(step.z()) - pull.dot(change)};
  }

  // The prior's part is updated and not recomputed, so that a tighter operator cannot disturb it.
  Iterate Along(const Point& step, double share) const {
    Iterate moved = {{at_.point.all + share * step.all, step.size}};
    moved.predicted = problem_.Predict(moved.point.z());
    moved.misfit = problem_.Misfit(moved.predicted);
    moved.of_prior = at_.of_prior + share * at_.point.w().dot(step.z()) +
                     share * share * std::max(step.w().dot(step.z()), 0.0) / 2;
    moved.knows_w = at_.knows_w || share == 1;
    return moved;
  }

  // The best iterate along a direction, and the share of it that was taken.
  std::pair<Iterate, double> Search(const Direction& direction) const {
    const double start = at_.objective();
    const double slope = direction.slope;
    const double longest = kLongestReach / problem_.map.Reach(direction.change.z());
    double share = std::min(1.0, longest);
    Iterate best = Along(direction.change, share);
    if (-slope <= kRounding * start) return {best, share};

    // This is ½ for a whole step of a linear problem, and it places the parabola's lowest point.
    const auto gain = [&] { return (start - best.objective()) / (-slope * share); };
    for (int trial = 1; trial < kMostTrials && !(gain() >= kShortStep); ++trial) {
      const double shorter =
          share * (std::isfinite(best.misfit) ? std::max(0.5 / (1 - gain()), 0.1) : 0.4);
      Iterate other = Along(direction.change, shorter);
      if (gain() > 0 && other.objective() >= best.objective()) break;
      std::tie(best, share) = std::pair(std::move(other), shorter);
    }
    // From far above, a step in a logarithm is −1 however far there is to go.
    const double promised = start + slope / 2;
    if (share == 1 && at_.knows_w &&
        (gain() > 0.75 || best.objective() > 4 * promised + 0.1 * start)) {
      for (int trial = 1; trial < kMostTrials && 2 * share <= longest; ++trial, share *= 2) {
        Iterate other = Along(direction.change, 2 * share);
        if (other.objective() >= best.objective()) break;
        best = std::move(other);
      }
    }
    return {best, best.objective() < start ? share : 0};
  }

  // A penalty (μ − 1) on the step in the prior's norm is the same as R times μ, with the prior
  // mean moved toward the iterate. So J Q Jᵀ serves again.
  void Damp(Linearization& linear, Iterate& best) const {
    const Vector none = Vector::Zero(at_.point.all.size() - problem_.size());
    const Vector origin = Stack(problem_.prior_mean, none);
    for (double damping = kDampingFactor; damping <= kMostDamping; damping *= kDampingFactor) {
      const Point mean(origin + (1 - 1 / damping) * (at_.point.all - origin), problem_.size());
      Linearization::Solution solution = linear.Solve(mean.z(), damping, aim_);
      solution.point.all.tail(none.size()) += mean.all.tail(none.size());
      const Direction direction = Toward(solution.point, solution.change);
      Iterate trial =
          Along(direction.change,
                std::min(1.0, kLongestReach / problem_.map.Reach(direction.change.z())));
      trial.knows_w = at_.knows_w;
      const bool gains = trial.objective() < at_.objective();
      if (trial.objective() < best.objective()) {
        best = std::move(trial);
      } else if (gains) {
        return;
      }
    }
  }

  // Large residuals make the plain steps creep or swing.
  void Accelerate(const Yardstick& yardstick, const Point& end, Iterate& best) {
    Vector step = end.z() - at_.point.z();
    if (yardstick.has_blocks()) {
      const Vector& deviations =
          deviations_.size() > 0 ? deviations_ : deviations_ = problem_.Deviations();
      step = step.cwiseQuotient(deviations);
    }
    const Point change(anderson_.Next(end.all, step) - at_.point.all, end.size);
    if (!anderson_.has_history() || problem_.map.Reach(change.z()) > kLongestReach) return;
    Iterate mixed = Along(change, 1);
    if (mixed.objective() <= best.objective() + kRounding * best.objective())
      best = std::move(mixed);
  }

  NonlinearProblem& problem_;
  const NonlinearOptions& options_;
  const double tolerance_;
  Iterate at_;
  Anderson anderson_{4};
  double length_ = 1;  // Of the last step, in the sense of the tolerance.
  double aim_ = 1;     // Of the last solve.
  double amplification_ = 1;
  double last_amplification_ = 1;
  Vector last_z_;
  Vector last_step_;
  Vector deviations_;
  int blind_steps_ = 0;
};

}  // namespace

Mode FindMode(NonlinearProblem& problem, const Linearizer& linearize,
              const NonlinearOptions& options) {
  return GaussNewton(problem, options).Run(linearize);
}

}  // namespace hcov

#include "core/nonlinear/gauss_newton.h"

#include <algorithm>
#include <cmath>

#include "core/base/validate.h"
#include "core/nonlinear/anderson.h"
#include "core/nonlinear/line_search.h"

namespace hcov {
namespace {

constexpr int kDefaultSteps = 100;
// A step that had to be cut below this share is tried with damping.
constexpr double kShortStep = 0.25;
// A step need only be accurate to this share of its length; to all of it, where that saves runs.
constexpr double kStepAccuracy = 0.3;
// Steps too small for the objective to show.
constexpr int kMostBlindSteps = 8;

class GaussNewton {
 public:
  GaussNewton(NonlinearProblem& problem, const NonlinearOptions& options)
      : problem_(problem), options_(options), tolerance_(problem.model.tolerance), at_(Start()) {}

  Mode Run(const Linearizer& linearize) {
    Mode mode = {.point = at_.point, .predicted = {}, .history = {at_.objective()}};
    if (!options_.start && !problem_.is_linear()) FindLevel();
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

  // A prior mean under a drift says nothing of the field's level, which a few runs find for less
  // than a Jacobian costs.
  void FindLevel() {
    for (int round = 0; round < kDefaultSteps; ++round) {
      Iterate best = at_;
      search_.MoveDrift(best);
      if (best.misfit == at_.misfit) return;
      at_ = std::move(best);
    }
  }

  // Empty if the iterate stays. It records the error, and the outcome if there is to be no more.
  std::optional<Iterate> Step(Mode& mode) {
    Linearization& linear = *mode.linearization;
    const double last_length = length_;
    const Linearization::Solution solution = SolveForStep(linear);
    mode.iterations += solution.iterations;
    if (!at_.knows_w) {
      Borrow(solution.point);
      if (mode.jacobians == 1) mode.history[0] = at_.misfit + std::max(at_.of_prior, 0.0);
    }
    const Direction direction = search_.Toward(solution);
    if (problem_.is_linear()) {
      mode.error = solution.error;
      mode.outcome = Mode::Outcome::kConverged;
      return search_.At(direction.change.all);
    }

    const Yardstick yardstick = problem_.YardstickOf(solution.point.z());
    UpdateAmplification(yardstick, direction.change.z());
    // The error is that before the step, where the variance is linearized. But too few modes limit
    // the variance anyway, and then it is that after the step.
    const bool is_truncated = problem_.needs_differences() && solution.error > 0.1 * tolerance_;
    const double steps_left =
        is_truncated ? std::max({amplification_ - 1, std::min(length_ / last_length, 1.0), 0.25})
                     : amplification_;
    const double of_steps = std::min(steps_left * length_, 1.0);
    mode.error = std::min(std::hypot(of_steps, solution.error), 1.0);
    if (mode.error <= tolerance_ ||
        (solution.error > aim_ && of_steps <= kStepAccuracy * solution.error)) {
      mode.outcome = Mode::Outcome::kConverged;
      Iterate last = search_.At(direction.change.all);
      return last.objective() <= at_.objective() ? std::optional(std::move(last)) : std::nullopt;
    }

    Iterate best = Search(linear, direction, yardstick);
    if (best.objective() < at_.objective()) return best;
    const bool is_blind = -direction.slope <= kObjectiveRounding * at_.objective();
    if (is_blind && ++blind_steps_ <= kMostBlindSteps && std::isfinite(best.misfit)) return best;
    mode.outcome = Mode::Outcome::kStalled;
    return std::nullopt;
  }

  Iterate Search(Linearization& linear, const Direction& direction, const Yardstick& yardstick) {
    const LineSearch::Found straight = search_.Along(direction);
    Iterate best = straight.best;
    best.knows_w = at_.knows_w || straight.share == 1;
    const bool is_slow = !(best.objective() < at_.objective() / 2);
    if (is_slow && straight.share > 0 && straight.share < 1)
      search_.Bend(linear, aim_, direction, straight, best);
    if (straight.met_failure) search_.MoveDrift(best);
    if (straight.met_failure || (is_slow && straight.share < kShortStep))
      search_.Damp(linear, aim_, best);
    if (!at_.knows_w) return best;

    // Large residuals make the plain steps creep or swing.
    Vector step = direction.change.z();
    if (yardstick.has_blocks()) step = step.cwiseQuotient(problem_.Deviations());
    const Vector mixed = anderson_.Next(at_.point.all + direction.change.all, step) - at_.point.all;
    if (!anderson_.has_history() || !search_.IsInReach(mixed)) return best;
    Iterate trial = search_.At(mixed);
    return trial.objective() <= (1 + kObjectiveRounding) * best.objective() ? trial : best;
  }

  double Aim() const {
    if (problem_.is_linear()) return tolerance_;
    return std::max(0.8 * tolerance_, (problem_.needs_differences() ? 1 : kStepAccuracy) * length_);
  }

  // It solves again if the step proves too short for the accuracy that it was given.
  Linearization::Solution SolveForStep(Linearization& linear) {
    while (true) {
      aim_ = Aim();
      Linearization::Solution solution =
          linear.Solve({problem_.prior_mean, problem_.Residual(at_.predicted), aim_});
      length_ = problem_.YardstickOf(solution.point.z()).Share(solution.point.z() - at_.point.z());
      // An iterate that fits the data and the prior exactly has no variation to measure by.
      if (at_.knows_w && at_.objective() <= kObjectiveRounding * kObjectiveRounding)
        length_ = solution.error = 0;
      if (solution.error <= Aim() || Aim() > 0.9 * aim_) return solution;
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
    // Where some directions are slow, others may be slower than these steps show.
    if (latest > 1.25) latest *= 2;
    amplification_ = std::max(latest, std::exchange(last_amplification_, latest));
    last_z_ = at_.point.z();
    last_step_ = step;
  }

  void Borrow(const Point& end) {
    at_.point = Point(at_.point.z(), end.w(), end.beta());
    at_.of_prior = end.w().dot(at_.point.z() - problem_.prior_mean) -
                   end.w().dot(end.z() - problem_.prior_mean) / 2;
  }

  NonlinearProblem& problem_;
  const NonlinearOptions& options_;
  const double tolerance_;
  Iterate at_;
  const LineSearch search_{problem_, at_};
  Anderson anderson_{4};
  double length_ = 1;  // Of the last step, in the sense of the tolerance.
  double aim_ = 1;     // Of the last solve.
  double amplification_ = 1;
  double last_amplification_ = 1;
  Vector last_z_;
  Vector last_step_;
  int blind_steps_ = 0;
};

}  // namespace

Mode FindMode(NonlinearProblem& problem, const Linearizer& linearize,
              const NonlinearOptions& options) {
  return GaussNewton(problem, options).Run(linearize);
}

}  // namespace hcov

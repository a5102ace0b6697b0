#include "core/nonlinear/fit_draws.h"

#include <algorithm>
#include <cmath>

#include "core/nonlinear/anderson.h"
#include "core/posterior/targets/unknowns.h"

namespace hcov {
namespace {

constexpr int kMostRounds = 60;
// What the next correction would do to the predictions, in deviations of the noise.
constexpr double kSettled = 0.1;
constexpr double kFallsShort = 1;
constexpr double kGainTolerance = 1e-2;

// z = z₀ − K shift.
struct Draw {
  Vector z;
  Vector shift = {};
  Vector last_shift = {};
  double least = HUGE_VAL;
  Anderson anderson{10};
};

}  // namespace

Index FitDraws(const NonlinearProblem& problem, const MatrixLinearization& linear,
               const Unknowns& system, MatrixRef draws) {
  const Context context = problem.resources.context().Quiet();
  const auto gain = [&](const Matrix& data) {
    return system.Correct(data, kGainTolerance, context).fields;
  };
  std::vector<Draw> states;
  for (const auto draw : draws.colwise()) states.push_back({draw});

  Indices active = AllIndices(draws.cols());
  for (int round = 0; round < kMostRounds && !active.empty(); ++round) {
    const Index count = std::ssize(active);
    Matrix z(draws.rows(), count);
    for (Index k = 0; k < count; ++k) z.col(k) = states[active[k]].z;
    Matrix left = linear.Nonlinearity(z);
    std::vector<bool> has_run(count);
    for (Index k = 0; k < count; ++k) {
      Draw& draw = states[active[k]];
      if (round == 0) draw.shift.setZero(left.rows());
      has_run[k] = std::isfinite(left.col(k).squaredNorm());
      left.col(k) = has_run[k] ? Vector(left.col(k) - draw.shift) : Vector::Zero(left.rows());
    }
    const Matrix seen = linear.Whitened(gain(left));

    Indices going_on;
    for (Index k = 0; k < count; ++k) {
      Draw& draw = states[active[k]];
      const double size = has_run[k] ? seen.col(k).norm() : HUGE_VAL;
      if (size < draw.least) {
        draw.least = size;
        draws.col(active[k]) = draw.z;
      }
      if (size <= kSettled || (!has_run[k] && round == 0)) continue;
      Vector next = (draw.shift + (has_run[k] ? draw.shift : draw.last_shift)) / 2;
      if (has_run[k]) {
        draw.last_shift = draw.shift;
        next = draw.anderson.Next(draw.shift + left.col(k), seen.col(k));
      }
      left.col(std::ssize(going_on)) = next - draw.shift;
      going_on.push_back(active[k]);
    }
    active = std::move(going_on);
    if (active.empty()) break;

    const Matrix moves = gain(left.leftCols(std::ssize(active)));
    for (Index k = 0; k < moves.cols(); ++k) {
      const double share = std::min(1.0, 1 / problem.map.Reach(moves.col(k)));
      states[active[k]].shift += share * left.col(k);
      states[active[k]].z -= share * moves.col(k);
    }
  }
  return std::ranges::count_if(states, [](const Draw& draw) { return draw.least > kFallsShort; });
}

}  // namespace hcov

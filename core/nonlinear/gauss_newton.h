#pragma once

#include "core/nonlinear/linearization.h"

namespace hcov {

struct Mode {
  Point point;
  Vector predicted;
  std::unique_ptr<Linearization> linearization = nullptr;  ///< The last one.
  std::vector<double> history = {};
  int jacobians = 0;
  int iterations = 0;  ///< Of all the linear solves.
  double error = 1;    ///< In the sense of the tolerance.
  enum class Outcome : std::uint8_t { kConverged, kOutOfSteps, kStalled };
  Outcome outcome = Outcome::kOutOfSteps;
};

/// Minimizes the objective by damped Gauss-Newton steps with a line search.
Mode FindMode(NonlinearProblem& problem, const Linearizer& linearize,
              const NonlinearOptions& options);

}  // namespace hcov

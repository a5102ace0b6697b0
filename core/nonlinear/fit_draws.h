#pragma once

#include "core/nonlinear/by_matrix.h"

namespace hcov {

/// Moves each linearized draw z₀ to where z = z₀ − K N(z), with K the gain and N the nonlinearity.
/// It then fits its own perturbed data through the model itself. Returns how many fell short.
Index FitDraws(const NonlinearProblem& problem, const MatrixLinearization& linear,
               const Unknowns& system, MatrixRef draws);

}  // namespace hcov

#pragma once

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// The V that makes both Vᵀ S V = diag(λ) and Vᵀ R V = diag(ρ), for a signal S and a noise R.
struct Modes {
  Matrix vectors = {};         ///< V
  Matrix dual = {};            ///< V⁻ᵀ
  Vector signal_values = {};   ///< λ, ascending. Rounding may leave some below 0.
  Vector noise_values = {};    ///< ρ
  double balance = 1;          ///< τ, where Vᵀ (S + τ R) V = I.
  double log_determinant = 0;  ///< log |det V|
};

/// R may be singular. Throws kNumerical unless S + R is positive definite.
Modes Diagonalize(Matrix signal, Matrix noise, const Context& context);

/// Throws that error unless this holds.
void RequireCovariance(bool holds);

}  // namespace hcov

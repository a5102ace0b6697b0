#pragma once

#include <functional>
#include <optional>

#include "core/base/resources.h"
#include "core/operator/measurement_matrix.h"
#include "core/posterior/system/data_system.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/drift.h"
#include "hcov/detail/model.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// The system of an inversion, with a row per row of H. It refers to its parts.
struct SolvedSystem {
  const Covariance& prior;
  const MeasurementMatrix& measurement;
  const Noise& noise;
  const Drift& drift;
  const Indices& present;
  /// As DataSystem::Solve.
  std::function<DataSystem::Solution(ConstMatrixRef y, double residual)> solve;
  /// As FactoredSystem::LogDeterminant, if the likelihood is wanted.
  std::optional<double> log_determinant = {};
};

/// `innovation` is y − H s₀, and zero where y is missing.
Diagnostics Diagnose(const SolvedSystem& system, const Vector& innovation, const Wanted& wanted,
                     double tolerance, const Context& context);

/// The same for values at the points of a checked prior, which are all present. `basis` is F, with
/// orthonormal columns, and `to_user` takes its coefficients to the user's.
Diagnostics DiagnoseSites(Resources& resources, const Prior& sites, const Values& noise,
                          const Matrix& basis, const Matrix& to_user, const Vector& innovation,
                          const Wanted& wanted);

/// The restricted log-likelihood, from log |Ψ| + log |Fᵀ Ψ⁻¹ F| for an orthonormal F, and yᵀ P y.
double RestrictedLogLikelihood(double degrees, double log_determinant, double quadratic);

}  // namespace hcov

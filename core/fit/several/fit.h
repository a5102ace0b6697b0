#pragma once

#include "core/base/resources.h"
#include "core/operator/measurement_matrix.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/drift.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Fit, for any checked prior and noise, by Fisher scoring on a dense Ψ. The survey has no Sites.
/// `observations` are less what the prior mean explains.
FitResult FitTerms(Resources& resources, const Prior& model, const MeasurementMatrix& measurement,
                   const NoiseModel& noise, const Drift& drift, const Vector& observations,
                   const FitOptions& options, bool at_points);

}  // namespace hcov

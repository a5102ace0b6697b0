#pragma once

#include <limits>
#include <optional>

#include "core/operator/measurement_matrix.h"
#include "core/posterior/system/data_system.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/drift.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/sparse.h"

// What every way to a posterior mean shares.

namespace hcov {

/// Refuses noise, a drift or rows that do not suit H.
void CheckSurvey(const MeasurementMatrix& h, const Noise& noise, const Drift& drift,
                 const Indices& present);

/// y − H s₀, and zero where y is missing. Refuses data that do not suit H and the rows present.
Vector Innovation(const MeasurementMatrix& h, const Indices& present, ConstVectorRef observations,
                  ConstVectorRef prior_mean);

/// A mean with its drift and its diagnostics, from the solution for one innovation. `to_user` takes
/// β to the user's coefficients, and `misfit` has an entry per observation that is present.
PosteriorMean DescribeMean(Vector mean, ConstVectorRef innovation,
                           const DataSystem::Solution& solution, const Matrix& to_user,
                           ConstVectorRef misfit);

double RootMeanSquare(ConstVectorRef values);

/// The size that the error of a mean is relative to. One that has cancelled its prior mean to
/// rounding has the size of that.
double Variation(ConstVectorRef mean, ConstVectorRef prior_mean = Vector());

/// error / size, and at most 1. A NaN gives 1.
double Relative(double error, double size);

/// Whether what a trend leaves of some data is no more than their rounding.
bool IsRoundingOf(ConstVectorRef rest, ConstVectorRef whole);

}  // namespace hcov

#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// Refuses noise that is no covariance. Its products are exact, unless they are given a
/// `tolerance`.
Cached<Noise> GetNoise(Resources& resources, const NoiseModel& noise, double tolerance = 0);

/// Whether the noise is a model that is made of explicit matrices in space alone.
bool IsExplicit(const NoiseModel& noise);
/// Such noise as one matrix.
SparseMatrix SparseNoise(Resources& resources, const NoiseModel& noise);

/// The same noise as a vector or a dense matrix, if it is neither already.
Values AsValues(Resources& resources, const NoiseModel& noise);

}  // namespace hcov

#pragma once

#include "client/cli/inputs.h"
#include "client/cli/measurements.h"

namespace hcov::cli {

// Observations that have times.

/// Reads --obs, with one value per row of H in the result. With --obs-times, footprints get the
/// mean of those from their own time on, over the least gap between footprints, and other rows get
/// `measured.times`.
Vector ReadValues(Inputs& inputs, Measured& measured);

/// H for `nodes` values at even steps from the first time to the last, joined by straight lines.
SparseMatrix Interpolation(const Vector& times, Index nodes);

}  // namespace hcov::cli

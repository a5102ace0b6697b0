#pragma once

#include <optional>

#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

// Coordinates that differ only by rounding name one place: a cell's centre as computed and as
// typed, or the longitudes -0.1 and 359.9. That matters to a nugget, which is all or nothing.

namespace hcov {

/// For each of `queries`, a row of `points` that is at the same place, or -1. No two points that
/// are over a millionth of the kernel's shortest length apart count as one.
Indices FindSamePlaces(const Points& queries, const Points& points, const Kernel& kernel);

/// `queries`, with the coordinates of `points` for those that are at the place of one. Nothing if
/// that changes no position, or none that the kernel could notice.
std::optional<Points> MoveToSamePlaces(const Points& queries, const Points& points,
                                       const Kernel& kernel);

/// The same among the points of one set.
std::optional<Points> MergeSamePlaces(const Points& points, const Kernel& kernel);

}  // namespace hcov

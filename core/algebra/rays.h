#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// The H of rays through a grid, with a row for each entry: its ray, its cell and the length.
Matrix RayEntries(Resources& resources, const Grid& grid, const Rays& rays);

}  // namespace hcov

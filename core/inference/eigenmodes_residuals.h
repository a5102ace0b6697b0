#pragma once

#include "core/inference/eigenmodes.h"
#include "core/inference/eigenmodes_mass.h"

namespace hcov {

/// The M-norm of Q M φ − λ φ for each mode, over `scale`, by exact rows of Q: all of them if that
/// is cheap, and else a sample. So it holds the error of the operator that found the modes too.
Vector MeasureResiduals(const Entries& exact, const Mass& mass, const Eigenmodes& found,
                        double scale, const Context& context);

}  // namespace hcov

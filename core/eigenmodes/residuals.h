#pragma once

#include "core/eigenmodes/find.h"
#include "core/eigenmodes/mass.h"

namespace hcov {

/// The M-norm of Q M φ − λ φ for each mode, over `scale`, by exact rows of Q: all of them if that
/// is cheap, and else a sample. So it holds the error of the operator that found the modes too.
Vector MeasureResiduals(const Entries& exact, const Mass& mass, const Eigenmodes& found,
                        double scale, const Context& context);

}  // namespace hcov

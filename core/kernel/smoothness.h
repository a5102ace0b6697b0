#pragma once

#include "hcov/detail/kernel.h"

namespace hcov {

/// The Matérn order that the kernel's roughest term resembles at short distances; 10 if analytic.
double Smoothness(const Kernel& kernel);

}  // namespace hcov

#pragma once

#include <vector>

#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

namespace hcov {

/// How far from round the most drawn out term is, in the kernel's frame: its longest length over
/// its shortest. It is 1 if all terms have one anisotropy.
double Distortion(const Kernel& kernel, int dimension);

/// Kernels that add up to this one. Each has products whose distortion in one frame is at most
/// `most`, as far as any frame makes it so. Up to the default, one operator costs less than two.
std::vector<Kernel> SplitByShape(const Kernel& kernel, int dimension, double most = 2);
/// For an operator on these points. If they have marks, it stays whole.
std::vector<Kernel> SplitByShape(const Kernel& kernel, const Points& points);

}  // namespace hcov

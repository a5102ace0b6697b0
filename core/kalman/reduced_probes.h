#pragma once

#include "core/base/random.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// Independent entries of ±1.
Matrix RandomSigns(Index rows, Index columns, Random& random);

/// (I − V Vᵀ) x.
Matrix ProjectOut(const Matrix& basis, ConstMatrixRef x, const Context& context);

/// Appends to an orthonormal basis what is new in these directions, and returns it.
Matrix Extend(Matrix& basis, Matrix directions, const Context& context = {});

/// For each of Dynamics::Sources(), given a square root of Vᵀ Q V for each. The first has all that
/// escapes.
std::vector<Outside> ProbeOutside(const Dynamics& dynamics, const Matrix& basis,
                                  const std::vector<Matrix>& roots, const Context& context);

}  // namespace hcov

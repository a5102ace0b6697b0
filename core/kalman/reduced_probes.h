#pragma once

#include "core/base/random.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// Independent entries of ±1.
Matrix RandomSigns(Index rows, Index columns, Random& random);

/// (I − V Vᵀ) x.
Matrix ProjectOut(const Matrix& basis, ConstMatrixRef x);

/// `root` times its transpose is Vᵀ Q V.
Outside ProbeOutside(const Dynamics& dynamics, const Matrix& basis, const Matrix& root,
                     const Context& context);

}  // namespace hcov

#pragma once

#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

// Lengths and angles that vary with place, after Paciorek and Schervish (2006).

namespace hcov {

/// Whether its terms in space differ at most by one factor on their lengths.
bool HasOneShape(const Kernel& kernel);

/// Marks::ellipsoids. Either table may be empty, and the kernel then supplies it. A term's first
/// length multiplies them all. Refuses a kernel or a row that gives no covariance.
Matrix Ellipsoids(const Kernel& kernel, const Points& points, const Matrix& lengths,
                  const Matrix& angles);

/// The lower Cholesky factor of a typical Σ.
Matrix TypicalRoot(const Matrix& ellipsoids, int dimension);

/// For each Σ and S = map Σ mapᵀ / 2: the lower triangle of S, and then det(2 S)^¼.
Matrix MapEllipsoids(const Matrix& ellipsoids, const Matrix& map);

}  // namespace hcov

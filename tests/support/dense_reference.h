#pragma once

#include "hcov/detail/kernel.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/points.h"

/// Slow, plain answers in extended precision that share no numerical code with the product.
namespace hcov::reference {

/// k(a[i], b[j]) for coordinates as the user gives them, a row per point.
Matrix KernelMatrix(const Kernel& kernel, const Matrix& a, const Matrix& b,
                    CoordinateSystem system = CoordinateSystem::kCartesian);
Matrix KernelMatrix(const Kernel& kernel, const Points& points);

/// 1, x, y, z, x², xy, xz, y², yz, z², up to `degree`; no columns for -1.
Matrix PolynomialDrift(const Matrix& coordinates, int degree);

/// y = H s + v with s ~ N(s₀ + Xβ, Q) and v ~ N(0, R).
struct Problem {
  Matrix covariance;       ///< Q
  Matrix measurement;      ///< H
  Matrix noise;            ///< R
  Matrix drift;            ///< X; may be empty.
  Vector observations;     ///< NaN where missing.
  Vector prior_mean = {};  ///< s₀; empty stands for zero.
};

struct Inversion {
  Vector mean;
  Vector drift;
  Vector variance;
};

/// Solves the saddle-point system [HQHᵀ + R, HX; (HX)ᵀ, 0].
Inversion Invert(const Problem& problem);

}  // namespace hcov::reference

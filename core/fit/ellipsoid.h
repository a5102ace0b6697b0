#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// A term's lengths and angles, in radians: two and one, or three and three.
struct Ellipsoid {
  Vector lengths;
  Vector angles;
};

/// The same after each axis of space is multiplied by its factor, with the longest axis first.
Ellipsoid Stretched(const Ellipsoid& ellipsoid, const Vector& factors);

/// The usual angles of the same three axes, taken in the given order.
Vector ReorderedAngles(const Vector& angles, const Indices& order);

/// The angle in [0, π) of the same line.
double HalfTurnOf(double angle);

}  // namespace hcov

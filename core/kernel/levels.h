#pragma once

#include <optional>
#include <string>
#include <vector>

#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

// Kernels that read the class or the time of a point, its level, as well as its place.

namespace hcov {

/// The covariance between the classes of two points.
struct ClassTable {
  Matrix values;
  std::string digest;
};

Term TableTerm(Matrix values);
/// The same kernel, on the times of points.
Kernel OnTimes(const Kernel& kernel);

/// A kernel in space, times one between levels.
struct Separable {
  Kernel space;
  std::optional<Kernel> time = {};  ///< As a kernel on a line.
  std::shared_ptr<const ClassTable> table = nullptr;

  /// Between levels as Placement lists them.
  Matrix Between(const Vector& rows, const Vector& columns) const;
};

/// Terms that add up to the kernel.
std::vector<Separable> Separate(const Kernel& kernel);

/// Points as pairs of a place and a level, among the distinct ones that a term reaches.
struct Placement {
  Placement(const Points& points, const Separable& term);

  /// The points, with their places alone.
  Points Places(const Points& points) const;
  Index cells() const { return levels.size() * std::ssize(firsts); }

  Indices firsts;  ///< A point at each place.
  Vector levels;   ///< Times, or else classes.
  /// For each point, level × places + place; or -1 if its covariance is zero.
  Indices cell;
};

}  // namespace hcov

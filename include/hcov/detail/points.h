#pragma once

#include <cstdint>
#include <optional>

#include "hcov/detail/grid.h"
#include "hcov/detail/matrix.h"

namespace hcov {

enum class CoordinateSystem : std::uint8_t {
  kCartesian,
  kLonLat,  ///< Degrees; distance is the chord in km on a sphere of radius 6371.
};

/// What a kernel may read of a point besides its place. Each is empty, or has a row per point.
struct Marks {
  Vector times = {};
  Vector classes = {};     ///< Rows of the kernel's tables: a variable, or a zone.
  Matrix ellipsoids = {};  ///< The lower triangle, row by row, of the local Σ = R diag(L²) Rᵀ.

  bool empty() const { return times.size() + classes.size() + ellipsoids.size() == 0; }
};

/// Where the unknowns are. Immutable.
class Points {
 public:
  /// A row per point. Refuses an empty set, values that are not finite and impossible latitudes.
  explicit Points(Matrix coordinates, CoordinateSystem system = CoordinateSystem::kCartesian);
  explicit Points(const Grid& grid, CoordinateSystem system = CoordinateSystem::kCartesian);
  Points(Points places, Marks marks);

  /// Some of them, or those of both sets, with their marks.
  Points Some(IndexSpan rows) const;
  static Points Join(const Points& first, const Points& second);

  Index size() const { return coordinates_.rows(); }
  int dimension() const { return static_cast<int>(coordinates_.cols()); }
  CoordinateSystem system() const { return system_; }

  /// As the user gave them.
  const Matrix& coordinates() const { return coordinates_; }
  /// Where distances are Euclidean: the coordinates themselves, or 3-D positions on the sphere.
  const Matrix& positions() const {
    return system_ == CoordinateSystem::kLonLat ? on_sphere_ : coordinates_;
  }
  /// Set when the points were given as a grid.
  const std::optional<Grid>& grid() const { return grid_; }

  const Marks& marks() const { return marks_; }

  std::size_t bytes() const;

 private:
  Matrix coordinates_;
  Matrix on_sphere_;
  CoordinateSystem system_;
  std::optional<Grid> grid_;
  Marks marks_;
};

}  // namespace hcov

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

/// Where the unknowns are. Immutable.
class Points {
 public:
  /// A row per point. Refuses an empty set, values that are not finite and impossible latitudes.
  explicit Points(Matrix coordinates, CoordinateSystem system = CoordinateSystem::kCartesian);
  explicit Points(const Grid& grid, CoordinateSystem system = CoordinateSystem::kCartesian);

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

  std::size_t bytes() const { return BytesOf(coordinates_) + BytesOf(on_sphere_); }

 private:
  Matrix coordinates_;
  Matrix on_sphere_;
  CoordinateSystem system_;
  std::optional<Grid> grid_;
};

}  // namespace hcov

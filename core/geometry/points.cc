#include "hcov/detail/points.h"

#include <cmath>
#include <numbers>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/geometry/cell_areas.h"

namespace hcov {
namespace {

constexpr double kRadiansPerDegree = std::numbers::pi / 180;
// Beyond this, squared distances overflow.
constexpr double kLargestCoordinate = 1e150;

Matrix ToSphere(const Matrix& lonlat) {
  RequireIn("points", lonlat.cols() == 2, "{} columns; lon/lat points must have 2", lonlat.cols());
  Matrix positions(lonlat.rows(), 3);
  for (Index i = 0; i < lonlat.rows(); ++i) {
    const double latitude = lonlat(i, 1);
    RequireIn("points", std::abs(latitude) <= 90,
              "latitude {} in row {}; it must lie in [-90, 90], and longitude comes first",
              latitude, i + 1);
    // One place gets one position, however its longitude is written, so that a nugget sees it.
    double longitude = std::remainder(lonlat(i, 0), 360.0);
    if (longitude == -180) longitude = 180;
    const double ring = std::abs(latitude) == 90 ? 0 : std::cos(latitude * kRadiansPerDegree);
    positions(i, 0) = kEarthRadiusKm * ring * std::cos(longitude * kRadiansPerDegree);
    positions(i, 1) = kEarthRadiusKm * ring * std::sin(longitude * kRadiansPerDegree);
    positions(i, 2) = kEarthRadiusKm * std::sin(latitude * kRadiansPerDegree);
  }
  return positions;
}

}  // namespace

Points::Points(Matrix coordinates, CoordinateSystem system)
    : coordinates_(std::move(coordinates)), system_(system) {
  RequireIn("points", coordinates_.size() > 0, "{} rows and {} columns; there must be at least one",
            coordinates_.rows(), coordinates_.cols());
  RequireFinite("points", coordinates_);
  const double largest = coordinates_.cwiseAbs().maxCoeff();
  RequireIn("points", largest <= kLargestCoordinate, "a coordinate of size {}; the limit is {}",
            largest, kLargestCoordinate);
  if (system_ == CoordinateSystem::kLonLat) on_sphere_ = ToSphere(coordinates_);
}

Points::Points(const Grid& grid, CoordinateSystem system) : Points(grid.Centres(), system) {
  grid_ = grid;
}

}  // namespace hcov

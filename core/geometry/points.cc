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
    // The centre of a cell on a pole may be rounded to either side of it.
    const double given = lonlat(i, 1);
    const double latitude =
        std::abs(std::abs(given) - 90) < 1e-12 ? std::copysign(90, given) : given;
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

Points::Points(Points places, Marks marks) : Points(std::move(places)) {
  marks_ = std::move(marks);
}

Points Points::Some(IndexSpan rows) const {
  const auto some = [&]<typename Table>(const Table& table) {
    return table.size() > 0 ? Table(table(rows, Eigen::all)) : table;
  };
  return {Points(some(coordinates_), system_),
          {some(marks_.times), some(marks_.classes), some(marks_.ellipsoids)}};
}

Points Points::Join(const Points& first, const Points& second) {
  const Marks& a = first.marks_;
  const Marks& b = second.marks_;
  Marks marks;
  if (a.times.size() > 0) marks.times = Stack(a.times, b.times);
  if (a.classes.size() > 0) marks.classes = Stack(a.classes, b.classes);
  if (a.ellipsoids.size() > 0) marks.ellipsoids = Stack(a.ellipsoids, b.ellipsoids);
  return {Points(Stack(first.coordinates_, second.coordinates_), first.system_), std::move(marks)};
}

std::size_t Points::bytes() const {
  return BytesOf(coordinates_) + BytesOf(on_sphere_) + BytesOf(marks_.times) +
         BytesOf(marks_.classes) + BytesOf(marks_.ellipsoids);
}

}  // namespace hcov

#include "core/geometry/longitudes.h"

#include <algorithm>
#include <cmath>

namespace hcov {
namespace {

struct Gap {
  double middle = 0;
  double width = 0;
};

Gap WidestGap(const Points& points) {
  Vector longitudes = points.coordinates().col(0).unaryExpr(
      [](double longitude) { return std::remainder(longitude, 360.0); });
  std::sort(longitudes.begin(), longitudes.end());
  Gap widest;
  double last = longitudes[longitudes.size() - 1] - 360;
  for (const double longitude : longitudes) {
    if (longitude - last > widest.width) widest = {(longitude + last) / 2, longitude - last};
    last = longitude;
  }
  return widest;
}

double Opposite(const Gap& gap, const Points& points) {
  const double first = points.coordinates()(0, 0);
  return first + std::remainder(gap.middle + 180 - first, 360.0);
}

}  // namespace

double CentralLongitude(const Points& points) { return Opposite(WidestGap(points), points); }

Matrix LongitudesAround(const Points& points, double centre) {
  Matrix coordinates = points.coordinates();
  for (double& longitude : coordinates.col(0)) {
    longitude += 360 * std::round((centre - longitude) / 360);
  }
  return coordinates;
}

Matrix ContinuousCoordinates(const Points& points) {
  if (points.system() != CoordinateSystem::kLonLat) return points.coordinates();
  const auto longitudes = points.coordinates().col(0);
  const double free_as_written = 360 - (longitudes.maxCoeff() - longitudes.minCoeff());
  const Gap gap = WidestGap(points);
  if (gap.width < 90 || gap.width < free_as_written + 1e-9) return points.coordinates();
  return LongitudesAround(points, Opposite(gap, points));
}

}  // namespace hcov

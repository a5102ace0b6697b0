#pragma once

#include "hcov/detail/points.h"

namespace hcov {

/// The middle of the shortest arc that holds the longitudes of these lon/lat points, counted so
/// that the first of them is within half a turn of it.
double CentralLongitude(const Points& points);

/// The coordinates, with whole turns added so that no longitude is over half a turn from `centre`.
Matrix LongitudesAround(const Points& points, double centre);

/// The coordinates in which a polynomial has no seam among the points: longitudes run on from that
/// of the first without a jump. Those that leave no quarter turn free stay as they were written.
Matrix ContinuousCoordinates(const Points& points);

}  // namespace hcov

#include "core/kernel/same_place.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "core/base/random.h"
#include "core/kernel/family.h"

namespace hcov {
namespace {

// Enough for a few operations, or for a number that was written with 15 digits.
constexpr double kRounding = 32 * std::numeric_limits<double>::epsilon();
constexpr double kMostOfLength = 1e-6;

// The size of each axis's coordinates, which a few far points do not change. A coordinate near zero
// may be a difference of two such.
Vector TypicalSizes(const Points& points) {
  const Matrix& positions = points.positions();
  Random random(17);
  Matrix sample = positions(SpreadSample(positions.rows(), 255, random), Eigen::all).cwiseAbs();
  Vector sizes(positions.cols());
  for (Index a = 0; a < sizes.size(); ++a) {
    auto column = sample.col(a);
    std::sort(column.begin(), column.end());
    sizes[a] = points.system() == CoordinateSystem::kLonLat ? positions.row(0).norm()
                                                            : column[3 * (column.size() - 1) / 4];
  }
  return sizes;
}

// For each axis, the distance over which the kernel changes by next to nothing.
Vector NegligibleDistances(const Kernel& kernel, Index axes) {
  Vector lengths = Vector::Constant(axes, std::numeric_limits<double>::infinity());
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      const bool by_axis = std::ssize(term.length) == axes && term.angle.empty();
      for (Index a = 0; a < axes && !HasNugget(product) && term.reads_place(); ++a) {
        lengths[a] = std::min(lengths[a], by_axis ? term.length[a] : std::ranges::min(term.length));
      }
    }
  }
  return kMostOfLength * lengths;
}

bool HasAnyNugget(const Kernel& kernel) {
  return std::ranges::any_of(kernel.products(), HasNugget);
}

std::optional<Points> Moved(const Points& queries, const Points& points, const Indices& places) {
  Matrix coordinates;
  for (Index i = 0; i < queries.size(); ++i) {
    if (places[i] < 0 || queries.positions().row(i) == points.positions().row(places[i])) continue;
    if (coordinates.size() == 0) coordinates = queries.coordinates();
    coordinates.row(i) = points.coordinates().row(places[i]);
  }
  if (coordinates.size() == 0) return std::nullopt;
  return Points(Points(std::move(coordinates), queries.system()), queries.marks());
}

}  // namespace

// Sorts along a line that no grid follows. Of several matches, the first in that order serves.
Indices FindSamePlaces(const Points& queries, const Points& points, const Kernel& kernel) {
  const Matrix& from = queries.positions();
  const Matrix& to = points.positions();
  const Vector sizes = TypicalSizes(queries).cwiseMax(TypicalSizes(points));
  const Vector farthest = NegligibleDistances(kernel, to.cols());
  Vector line(to.cols());
  for (Index a = 0; a < line.size(); ++a) {
    line[a] = std::exp(-0.377 * static_cast<double>(a)) / std::max(sizes[a], 1e-150);
  }
  std::vector<std::pair<double, Index>> sorted;
  sorted.reserve(to.rows());
  for (Index i = 0; i < to.rows(); ++i) sorted.emplace_back(to.row(i).dot(line), i);
  std::ranges::sort(sorted);

  Indices places(from.rows(), -1);
  Eigen::RowVectorXd radii(to.cols());
  for (Index i = 0; i < from.rows(); ++i) {
    radii = kRounding * from.row(i).cwiseAbs().cwiseMax(sizes.transpose());
    const double along = from.row(i).dot(line);
    const double window = 2 * radii.dot(line);
    radii = radii.cwiseMin(farthest.transpose());
    auto next = std::ranges::lower_bound(sorted, std::pair(along - window, Index{0}));
    for (; next != sorted.end() && next->first <= along + window && places[i] < 0; ++next) {
      const auto gaps = (from.row(i) - to.row(next->second)).array().abs();
      if ((gaps <= radii.array()).all()) places[i] = next->second;
    }
  }
  return places;
}

std::optional<Points> MoveToSamePlaces(const Points& queries, const Points& points,
                                       const Kernel& kernel) {
  if (!HasAnyNugget(kernel) || queries.dimension() != points.dimension()) return std::nullopt;
  return Moved(queries, points, FindSamePlaces(queries, points, kernel));
}

// A meridian that is written in two ways is merged under any kernel, so that repeats are named.
std::optional<Points> MergeSamePlaces(const Points& points, const Kernel& kernel) {
  const auto longitudes = points.coordinates().col(0);
  const bool goes_round = points.system() == CoordinateSystem::kLonLat &&
                          longitudes.maxCoeff() - longitudes.minCoeff() > 360 - 1e-9;
  if (!goes_round && !HasAnyNugget(kernel)) return std::nullopt;
  return Moved(points, points, FindSamePlaces(points, points, kernel));
}

}  // namespace hcov

#include "core/fit/span.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/base/parallel.h"
#include "core/base/random.h"

namespace hcov {
namespace {

// Places that are closer than this share of the extent count as one.
constexpr double kSamePlace = 1e-9;

}  // namespace

Span MeasureSpan(ConstMatrixRef positions) {
  const double extent = (positions.colwise().maxCoeff() - positions.colwise().minCoeff()).norm();
  if (extent == 0) return {};
  Random random(11);
  const Indices sample = SpreadSample(positions.rows(), 128, random);
  const double same = std::pow(kSamePlace * extent, 2);
  std::vector<double> nearest(sample.size());
  ParallelFor(std::ssize(sample), [&](Index s) {
    double least = extent * extent;
    for (Index i = 0; i < positions.rows(); ++i) {
      const double squared = (positions.row(i) - positions.row(sample[s])).squaredNorm();
      if (squared > same) least = std::min(least, squared);
    }
    nearest[s] = std::max(std::sqrt(least), 1e-7 * extent);
  });
  std::ranges::sort(nearest);
  return {extent, nearest[nearest.size() / 2], nearest[nearest.size() / 10]};
}

}  // namespace hcov

#pragma once

#include "core/base/cost.h"
#include "core/solver/system.h"
#include "hcov/detail/method.h"

namespace hcov {

// What each route is expected to take. The formulas were fitted to runs on evenly spread points.

/// What costs depend on of some points and their kernel.
struct Layout {
  Layout(const Points& points, const Kernel& kernel);

  double size = 0;
  /// That the points fill: 1 on a curve, 2 on a sheet or the sphere, and else their own.
  int dimension = 0;
  int space_dimension = 0;  ///< Of the coordinates, without time.
  /// Whether they lie along a few lines, as boreholes may, whatever those lines fill.
  bool is_stringy = false;
  bool is_stationary = true;
  double smoothness = 0;
  double entry_flops = 0;
  /// The share of the entries that are not zero.
  double reach = 1;
  /// Whether the kernel has kinks, or ridges, far from the origin.
  bool is_creased = false;
  /// The operators that a compressed format takes, one for each anisotropy.
  double parts = 1;
  double distortion = 1;
  /// For points with levels whose operator has factors: the places of each term, and its levels.
  std::vector<std::pair<double, double>> factors;
};

/// An operator, and then its products.
struct OperatorCost {
  Cost build;
  double pass_flops = 0;    ///< For a product of any width.
  double column_flops = 0;  ///< For each of its columns.

  double Products(double passes, double columns) const {
    return passes * (pass_flops + columns * column_flops);
  }
};
OperatorCost CostOfOperator(const Layout& layout, Method method, double tolerance);

/// Sums of so many entries, times so many columns.
double DirectSumFlops(const Layout& layout, double entries, double columns);

Cost CostOfDenseFactor(double size);
/// `rank_ratio` is that of the kernel's far field to the usual one, from MeasureRankRatio.
Cost CostOfCompressedFactor(const Layout& layout, double quality, double rank_ratio);
/// A pilot: the rank of what a few clusters of points see of the others, to this accuracy.
double MeasureRankRatio(const KernelSystem& system, int dimension, double accuracy);

/// The kriging variance at one target, by each route.
struct VarianceFlops {
  double local = 0;
  double dense = 0;
  double compressed = 0;
};
VarianceFlops FlopsOfVariance(const Layout& layout, double targets, double tolerance,
                              double rank_ratio);

}  // namespace hcov

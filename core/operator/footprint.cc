#include "core/operator/footprint.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace hcov {
namespace {

constexpr double kMebibyte = 1 << 20;

double Count(const OperatorShape& shape) { return static_cast<double>(shape.size); }

bool IsNested(const OperatorShape& shape) {
  return shape.method == Method::kH2 || shape.method == Method::kHss;
}

// Of the points, as ranks see it. HODLR and HSS are meant for curves, in whatever space.
int Dimension(const OperatorShape& shape) {
  if (shape.method == Method::kHodlr) return 1;
  return std::clamp(shape.dimension, 1, shape.method == Method::kHss ? 2 : 3);
}

// Picks the figure for a line, a plane or a volume.
double ByDimension(const OperatorShape& shape, const std::array<double, 3>& figures) {
  return figures.at(Dimension(shape) - 1);
}

// How bases and blocks grow with the digits asked for; 1 at a tolerance of 1e-6 if stationary.
double RankGrowth(const OperatorShape& shape) {
  const double digits = std::max(-std::log10(shape.tolerance), 3.0);
  return (shape.has_local_lengths ? 4 : 1) * std::pow(digits / 6, Dimension(shape) == 1 ? 1 : 2);
}

// What a build frees again: the workspace of its search, and that of the check on four probes.
double TransientBytes(const OperatorShape& shape) {
  if (IsExact(shape.method)) return 8 * kMebibyte + 160 * Count(shape);
  return 24 * kMebibyte +
         Count(shape) * (240 + ByDimension(shape, {0, 30, 700}) * RankGrowth(shape));
}

// The tree, and the bases, factors or spectrum.
double EssentialBytesPerPoint(const OperatorShape& shape) {
  const double frame = 8.0 * shape.dimension;
  if (shape.method == Method::kDense) return frame;
  if (shape.method == Method::kFft) return frame + ByDimension(shape, {48, 48, 96});
  const double tree = 2 * frame + 48;
  if (IsNested(shape)) return tree + ByDimension(shape, {80, 240, 2300}) * RankGrowth(shape);
  // Without nested bases, each level of the tree has its own.
  const double levels = std::max(1.0, std::log2(Count(shape) / 64));
  const double per_level = ByDimension(shape, {150, 500, 2100}) * RankGrowth(shape);
  return tree + std::min(8 * Count(shape), per_level * levels);
}

// What a format stores when memory is no concern.
double MostStorage(const OperatorShape& shape) {
  const double whole = 8 * Count(shape) * Count(shape);
  if (shape.method == Method::kFft) return 0;
  // Reading a larger matrix takes about as long as evaluating half of it.
  if (shape.method == Method::kDense) return whole <= 128 * kMebibyte ? whole : 0;
  if (!IsNested(shape)) return std::max(256 * kMebibyte, 2048 * Count(shape));
  return shape.few_products ? 64 * kMebibyte : std::max(768 * kMebibyte, 1100 * Count(shape));
}

// The same, but within a generous guess at what there is to store. Builds under a limit keep to it,
// so that the estimate is a bound.
double PlannedStorage(const OperatorShape& shape) {
  if (IsExact(shape.method)) return MostStorage(shape);
  const double per_point =
      IsNested(shape) ? ByDimension(shape, {1000, 2600, 24'000}) * std::max(0.4, RankGrowth(shape))
                      : ByDimension(shape, {1000, 2600, 8000});
  return std::min(MostStorage(shape), Count(shape) * std::min(per_point, 8 * Count(shape) + 512));
}

}  // namespace

double EstimateOperatorBytes(const OperatorShape& shape, std::size_t memory_limit) {
  const double essential = Count(shape) * EssentialBytesPerPoint(shape);
  const std::size_t limit = memory_limit > 0 ? memory_limit : ~std::size_t{0};
  const auto held = static_cast<std::size_t>(std::min(essential, 0x1p63));
  return essential + TransientBytes(shape) +
         static_cast<double>(StorageAllowance(shape, held, limit));
}

std::size_t StorageAllowance(const OperatorShape& shape, std::size_t held,
                             std::size_t memory_limit) {
  if (memory_limit == 0) return static_cast<std::size_t>(MostStorage(shape));
  const double room =
      static_cast<double>(memory_limit) - static_cast<double>(held) - TransientBytes(shape);
  const double planned = PlannedStorage(shape);
  // A dense matrix is stored whole or not at all.
  if (shape.method == Method::kDense && room < planned) return 0;
  return static_cast<std::size_t>(std::clamp(room, 0.0, planned));
}

Index WorkspaceAllowance(Index values, std::size_t memory_limit) {
  if (memory_limit == 0) return values;
  return std::min(values, static_cast<Index>(memory_limit / 4 / sizeof(double)));
}

}  // namespace hcov

#include "core/plan/costs.h"

#include <algorithm>
#include <cmath>

#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/kernel/levels.h"
#include "core/kernel/shapes.h"
#include "core/kernel/smoothness.h"
#include "core/operator/footprint.h"
#include "core/operator/interpolation.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// A fresh byte of memory takes as long as so many flops.
constexpr double kByteFlops = 30;
// Of a product of terms, beyond which no tree makes it smooth.
constexpr double kMostDistortion = 6;

// What lengths that vary add to an entry, and how much longer an H² matrix then takes.
constexpr double kEllipsoidFlops = 100;
constexpr double kUnsharedEffort = 12;

// The digits of a tolerance, over those of 1e-4.
double Digits(double tolerance) { return std::max(-std::log10(tolerance), 3.0) / 4; }

// Whether `many` points of a sample reach over √growth times as far as `few`, around at least
// `least` of 16 centres.
bool Spreads(const Matrix& sorted_squares, Index few, Index many, double growth, Index least = 14) {
  return (sorted_squares.row(many).array() > growth * sorted_squares.row(few).array()).count() >=
         least;
}

// On a curve, 16 times the points reach 16 times as far; on a sheet, 4 times; in a volume, 2.5.
void MeasureFilling(const Matrix& points, Layout& layout) {
  layout.dimension = static_cast<int>(points.cols());
  if (layout.dimension == 1 || points.rows() < 2048) return;
  Random random(6);
  const Matrix sample = points(SpreadSample(points.rows(), 2048, random), Eigen::all);
  Matrix squares(sample.rows(), 16);
  for (Index j = 0; const Index centre : SpreadSample(sample.rows(), squares.cols(), random)) {
    auto column = squares.col(j++);
    column = (sample.rowwise() - sample.row(centre)).rowwise().squaredNorm();
    std::sort(column.begin(), column.end());
  }
  const auto is_within = [&](double growth) {
    return Spreads(squares, 16, 256, growth) && Spreads(squares, 64, 1024, growth);
  };
  layout.is_stringy = Spreads(squares, 4, 32, 9, 11);
  if (layout.dimension == 3 && is_within(11)) layout.dimension = 2;
  if (is_within(64)) layout.dimension = 1;
}

double EntryFlops(const Kernel& kernel) {
  double flops = 0;
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      const bool is_tabled = term.family == Family::kMatern && term.shape != 0.5 &&
                             term.shape != 1.5 && term.shape != 2.5;
      flops += term.family == Family::kNugget || term.table ? 10 : (is_tabled ? 200 : 75);
    }
  }
  return flops;
}

// NOLINTNEXTLINE(misc-no-recursion): a factor has no factors.
OperatorCost CostOfFactors(const Layout& whole, Method method, double tolerance) {
  Layout space = whole;
  space.factors.clear();
  space.dimension = std::min(whole.dimension, whole.space_dimension);
  space.is_stationary = true;
  space.is_creased = whole.is_creased && whole.reach < 1;
  space.entry_flops /= static_cast<double>(whole.factors.size());
  OperatorCost sum;
  for (const auto& [places, levels] : whole.factors) {
    space.size = std::max(places, 1.0);
    const OperatorCost own = CostOfOperator(space, method, tolerance);
    sum = {sum.build + own.build, sum.pass_flops + own.pass_flops,
           sum.column_flops +
               levels * (own.column_flops + places * std::min(300 + 2 * levels, 2000.0))};
  }
  return sum;
}

}  // namespace

Layout::Layout(const Points& points, const Kernel& kernel)
    : size(static_cast<double>(points.size())),
      space_dimension(points.dimension()),
      smoothness(Smoothness(kernel)),
      entry_flops(EntryFlops(kernel)) {
  const KernelEvaluator evaluator(kernel, points);
  Random random(5);
  const auto sample = [&](Index count) {
    return evaluator.ToFrame(points.Some(SpreadSample(points.size(), count, random)));
  };
  const Matrix rows = sample(64);
  const Matrix columns = sample(8192);
  MeasureFilling(columns.leftCols(evaluator.dimension()), *this);
  if (points.marks().ellipsoids.size() > 0) entry_flops += kEllipsoidFlops;
  is_stationary = evaluator.is_stationary();
  if (!evaluator.smooth_away_from_origin()) {
    const RowMatrix block = evaluator.Block(rows, columns);
    reach = static_cast<double>((block.array() != 0).count()) / static_cast<double>(block.size());
    is_creased = reach * size > kMostReachForH2;
  }
  const auto axes = static_cast<int>(points.positions().cols());
  distortion = Distortion(kernel, axes);
  const std::vector<Kernel> shapes = SplitByShape(kernel, points);
  parts = static_cast<double>(shapes.size());
  for (const Kernel& shape : shapes) {
    is_creased = is_creased || (is_stationary && Distortion(shape, axes) > kMostDistortion);
  }
  if (points.marks().times.size() + points.marks().classes.size() == 0) return;
  for (const Separable& term : Separate(kernel)) {
    const Placement placement(points, term);
    if (!SuitsFactors(placement.cells(), points.size())) {
      factors.clear();
      return;
    }
    factors.emplace_back(placement.firsts.size(), placement.levels.size());
  }
}

double DirectSumFlops(const Layout& layout, double entries, double columns) {
  return entries * (layout.entry_flops + 2.7 * columns);
}

// NOLINTNEXTLINE(misc-no-recursion): a factor has no factors.
OperatorCost CostOfOperator(const Layout& layout, Method method, double tolerance) {
  const double n = layout.size;
  const OperatorShape shape = {method, static_cast<Index>(n), layout.dimension, tolerance};
  OperatorCost cost = {
      .build = {std::min(n * n, 2e7) * layout.entry_flops, EstimateOperatorBytes(shape, 0)},
      .pass_flops = n * n / 2 * layout.entry_flops,
      .column_flops = 2.7 * n * n};
  if (method == Method::kDense) return cost;
  if (!layout.factors.empty()) return CostOfFactors(layout, method, tolerance);
  if (method == Method::kFft) {
    const double column = n * (layout.dimension == 3 ? 4000 : 1200);
    return {{cost.build.flops + 10 * column, cost.build.bytes}, 0, column};
  }
  const double digits = Digits(tolerance);
  const double effort = layout.parts * (0.6 + layout.entry_flops / layout.parts / 190);
  const double build_effort = effort * (layout.is_stationary ? 1 : kUnsharedEffort * digits);
  if (layout.is_creased || layout.dimension > 3) {
    const double reach = std::min(std::sqrt(5 * layout.reach), 1.0);
    const double blocks = reach * digits * std::pow(n, layout.dimension > 2 ? 1.67 : 1.5) *
                          std::clamp(std::cbrt(layout.distortion), 1.0, 5.0);
    cost.build.flops += 1.2e4 * (layout.is_stationary ? 1 : 3) * effort * blocks;
    cost.pass_flops = std::min(cost.pass_flops, 400 * blocks);
    cost.column_flops = std::min(cost.column_flops, 100 * blocks);
  } else if (layout.dimension == 3) {
    cost.build.flops += build_effort * (1.7e10 * std::pow(digits, 3.2) * std::min(n / 10'000, 1.0) +
                                        2.2e5 * n * std::pow(digits, 4));
    cost.pass_flops = std::min(cost.pass_flops, 1.8e4 * effort * n * std::pow(digits, 4.3));
    cost.column_flops =
        std::min(cost.column_flops, 1.4e4 * layout.parts * n * std::pow(digits, 2.4));
  } else {
    cost.build.flops += 5e4 * build_effort * n * std::pow(digits, 1.6);
    cost.pass_flops = 3e3 * effort * n * std::pow(digits, 2.5);
    cost.column_flops = 4e3 * layout.parts * n * digits;
  }
  cost.build.bytes *= layout.parts;
  return cost;
}

Cost CostOfDenseFactor(double size) {
  const double bytes = 8 * size * size;
  return {0.4 * size * size * size + 3 * kByteFlops * bytes, bytes};
}

Cost CostOfCompressedFactor(const Layout& layout, double quality, double rank_ratio) {
  const double n = layout.size;
  const Cost dense = CostOfDenseFactor(n);
  const double ranks = rank_ratio * rank_ratio;
  Cost cost = {2e5 * n * Digits(quality), 1000 * n};
  if (layout.dimension == 2) cost = {2.5e6 * n * ranks, 7000 * n * rank_ratio};
  if (layout.dimension >= 3)
    cost = {7e5 * std::pow(n, 1.5) * ranks, 1500 * std::pow(n, 4.0 / 3) * rank_ratio};
  // Without proxies, each cell is compressed against all the others.
  if (!layout.is_stationary) cost.flops += 30 * n * n * layout.entry_flops;
  if (layout.is_creased) {
    // Little compresses within the range, so the fronts are as large as the part of the points
    // there.
    const double front = std::min(4 * layout.reach, 1.0);
    cost = cost + Cost{2 * dense.flops * front * front, dense.bytes * front};
  }
  cost.flops *= std::min(std::sqrt(layout.distortion), 5.0);
  return {std::min(cost.flops, 4 * dense.flops), std::min(cost.bytes, 2 * dense.bytes)};
}

double MeasureRankRatio(const KernelSystem& system, int dimension, double accuracy) {
  constexpr Index kCluster = 192;
  constexpr Index kFar = 384;
  // Of an exponential kernel on evenly spread points, to 1e-4 of its small eigenvalues.
  const double usual = dimension == 2 ? 45 : 150;
  const ConstMatrixRef points = system.kernel->places();
  Random random(8);
  const Indices centres = SpreadSample(system.size(), 2, random);
  const Indices spread = SpreadSample(system.size(), kFar / 2, random);
  const Index near = std::min(kCluster * (dimension == 2 ? 3 : 5), system.size() / 2);
  if (dimension == 1 || near < 2 * kCluster) return 1;
  Vector ranks(std::ssize(centres));
  ParallelFor(ranks.size(), [&](Index i) {
    const Vector squared = (points.rowwise() - points.row(centres[i])).rowwise().squaredNorm();
    Indices order = AllIndices(system.size());
    const auto by_distance = [&](Index j) { return squared[j]; };
    std::ranges::partial_sort(order, order.begin() + near + kFar, {}, by_distance);
    Indices far(order.begin() + near, order.begin() + near + kFar);
    for (const Index j : spread) {
      if (squared[j] > squared[far[kFar - 1]]) far.push_back(j);
    }
    const RowMatrix block = system.Block(far, IndexSpan(order).first(kCluster));
    ranks[i] = block.allFinite()
                   ? static_cast<double>(
                         InterpolateColumns(block, Vector::Ones(kCluster), 4 * accuracy, {}).rank())
                   : kCluster;
  });
  return (ranks.mean() + usual / 4) / (1.25 * usual);
}

VarianceFlops FlopsOfVariance(const Layout& layout, double targets, double tolerance,
                              double rank_ratio) {
  const double n = layout.size;
  const bool in_volume = layout.dimension >= 3;
  const double whole = n * (1.15 * n + layout.entry_flops);
  const double sweep =
      (in_volume ? 70 * std::pow(n, 1.5) : 4e6) * rank_ratio * rank_ratio * Digits(tolerance);
  // With few targets among the sites, each tile has few to share its factor.
  const double sharing = 1 + std::min(0.5 * n / targets, 20.0);
  // The smoother the kernel, the less do near sites screen the others.
  const double screening = std::pow(std::clamp(layout.smoothness, 1.0, 5.0), 2);
  // In the plane, a tight tolerance soon asks more of a gap than any neighbourhood can give.
  const double tightness = std::pow(1e-4 / tolerance, !in_volume && tolerance < 1e-4 ? 1 : 0.6);
  return {.local = (in_volume ? 6e6 : 5e5) * sharing * screening * tightness,
          .dense = std::min(whole, n * n * (0.8 * n / targets + std::pow(1.5 * layout.reach, 2)) +
                                       n * layout.entry_flops),
          .compressed = layout.is_creased
                            ? whole * std::min(8 * layout.reach, 2.0)
                            : std::min(whole, layout.dimension == 1 ? sweep / 20 : sweep)};
}

}  // namespace hcov

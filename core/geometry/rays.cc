#include "hcov/detail/rays.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"

namespace hcov {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr Index kRaysPerTask = 64;

// How far rounding can move a coordinate on this axis, in cells.
double Slack(const GridAxis& axis) {
  const double size = std::max(std::abs(axis.lower), std::abs(axis.upper));
  return 8 * std::numeric_limits<double>::epsilon() * size / axis.spacing();
}

// In cells from the lower edge; a whole number if within rounding of an edge.
double ToCells(const GridAxis& axis, double coordinate) {
  const double cells = (coordinate - axis.lower) / axis.spacing();
  const double edge = std::round(cells);
  return std::abs(cells - edge) <= Slack(axis) ? edge : cells;
}

double LengthOf(ConstMatrixRef rays, Index row) {
  const Index dimension = rays.cols() / 2;
  double length = 0;
  for (Index a = 0; a < dimension; ++a) {
    length = std::hypot(length, rays(row, dimension + a) - rays(row, a));
  }
  return length;
}

void CheckRays(const Grid& grid, ConstMatrixRef rays) {
  const Index dimension = grid.dimension();
  RequireIn("rays", rays.cols() == 2 * dimension,
            "{} columns; on a {}-D grid there must be {}: the source's coordinates, then the "
            "receiver's",
            rays.cols(), dimension, 2 * dimension);
  RequireFinite("rays", rays);
  for (Index row = 0; row < rays.rows(); ++row) {
    for (Index column = 0; column < rays.cols(); ++column) {
      const GridAxis& axis = grid.axes()[column % dimension];
      const double cells = ToCells(axis, rays(row, column));
      RequireIn("rays", cells >= 0 && cells <= static_cast<double>(axis.cells),
                "{} {} = {} in row {} is outside the grid; it must lie between {} and {}",
                column < dimension ? "source" : "receiver", "xyz"[column % dimension],
                rays(row, column), row + 1, axis.lower, axis.upper);
    }
    RequireIn("rays", LengthOf(rays, row) > 0,
              "zero length in row {}; source and receiver must differ", row + 1);
  }
}

// A ray's progress along one axis, as the parameter t runs from 0 to 1.
struct AxisWalk {
  double start = 0;
  double span = 0;
  double edge = 0;              // The next one ahead,
  double crossing = kInfinity;  // and the t at which it is reached.
  Index stride = 0;             // The change of cell number there.

  void Advance() {
    edge += span > 0 ? 1 : -1;
    crossing = (edge - start) / span;
  }
};

// Walks one ray from cell to cell.
class RayWalk {
 public:
  RayWalk(const Grid& grid, ConstMatrixRef rays, Index row) : length_(LengthOf(rays, row)) {
    const int dimension = grid.dimension();
    std::array<double, 3> from{};
    std::array<double, 3> to{};
    bool descends = false;
    for (int a = 0; a < dimension; ++a) {
      from[a] = ToCells(grid.axes()[a], rays(row, a));
      to[a] = ToCells(grid.axes()[a], rays(row, dimension + a));
      if (from[a] != to[a]) descends = to[a] < from[a];
    }
    // Going up the slowest axis leaves the cells nearly sorted, and makes the ends interchangeable.
    if (descends) std::swap(from, to);
    Index stride = 1;
    for (int a = 0; a < dimension; ++a) {
      AddAxis(grid.axes()[a], stride, from[a], to[a], axes_[a]);
      stride *= grid.axes()[a].cells;
    }
  }

  // Calls visit(cell, length) once for each cell.
  template <typename Visitor>
  void Run(Visitor visit) {
    const double share = length_ / sharers_;
    for (double t = 0; t < 1;) {
      AxisWalk* first = axes_.data();
      for (AxisWalk& axis : axes_) first = axis.crossing < first->crossing ? &axis : first;
      const double next = std::min(first->crossing, 1.0);
      // A sliver that rounding cuts off a corner goes to the next cell.
      if (next == 1 || next - t > sliver_) {
        for (int i = 0; i < sharers_; ++i) visit(cell_ + beside_[i], (next - t) * share);
        t = next;
      }
      cell_ += first->stride;
      if (next < 1) first->Advance();
    }
  }

 private:
  void AddAxis(const GridAxis& axis, Index stride, double from, double to, AxisWalk& walk) {
    const double cell = to > from ? std::floor(from) : std::max(std::ceil(from) - 1, 0.0);
    cell_ += static_cast<Index>(cell) * stride;
    if (from != to) {
      walk = {.start = from,
              .span = to - from,
              .edge = to > from ? cell : cell + 1,
              .stride = to > from ? stride : -stride};
      walk.Advance();
      sliver_ = std::min(sliver_, Slack(axis) / std::abs(walk.span));
    } else if (from == cell + 1 && from < static_cast<double>(axis.cells)) {  // On an inner edge.
      for (int i = 0; i < sharers_; ++i) beside_[sharers_ + i] = beside_[i] + stride;
      sharers_ *= 2;
    }
  }

  double length_;
  std::array<AxisWalk, 3> axes_;
  Index cell_ = 0;
  double sliver_ = kInfinity;
  std::array<Index, 8> beside_{};  // Offsets from cell_ of the cells that share the ray.
  int sharers_ = 1;
};

using Crossings = std::vector<std::pair<Index, double>>;

// Reversing the descending runs is enough for most rays, and for any oblique one in 2-D.
void SortByCell(Crossings& crossings) {
  for (auto run = crossings.begin(); run != crossings.end();) {
    const auto end = std::is_sorted_until(run, crossings.end(), std::greater<>());
    std::reverse(run, end);
    run = end;
  }
  if (!std::is_sorted(crossings.begin(), crossings.end())) {
    std::sort(crossings.begin(), crossings.end());
  }
}

}  // namespace

SparseMatrix TraceRays(const Grid& grid, ConstMatrixRef rays, const Context& context) {
  CheckRays(grid, rays);
  SparseMatrix lengths(rays.rows(), grid.size());
  Index* offsets = lengths.outerIndexPtr();
  // Walking each ray twice costs less than holding its cells twice.
  ParallelFor(rays.rows(), [&](Index row) {
    context.ThrowIfCancelled();
    Index count = 0;
    RayWalk(grid, rays, row).Run([&](Index /*cell*/, double /*length*/) { ++count; });
    offsets[row + 1] = count;
  });
  std::partial_sum(offsets, offsets + rays.rows() + 1, offsets);
  const Index entries = offsets[rays.rows()];
  lengths.resizeNonZeros(entries);
  AdviseHugePages(lengths.innerIndexPtr(), entries * sizeof(Index));
  AdviseHugePages(lengths.valuePtr(), entries * sizeof(double));

  ParallelPieces(rays.rows(), kRaysPerTask, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    Crossings crossings;
    for (Index row = begin; row < begin + count; ++row) {
      crossings.clear();
      RayWalk(grid, rays, row).Run([&](Index cell, double length) {
        crossings.emplace_back(cell, length);
      });
      SortByCell(crossings);
      for (Index i = 0; i < std::ssize(crossings); ++i) {
        lengths.innerIndexPtr()[offsets[row] + i] = crossings[i].first;
        lengths.valuePtr()[offsets[row] + i] = crossings[i].second;
      }
    }
  });
  return lengths;
}

}  // namespace hcov

#include "hcov/detail/rays.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "tests/core/fixtures.h"

namespace hcov {
namespace {

void ExpectCells(const Grid& grid, const Matrix& ray, const std::map<Index, double>& lengths) {
  Matrix expected = Matrix::Zero(1, grid.size());
  for (const auto& [cell, length] : lengths) expected(0, cell) = length;
  const SparseMatrix traced = TraceRays(grid, ray);
  EXPECT_EQ(traced.nonZeros(), std::ssize(lengths)) << ray;
  EXPECT_LE(RelativeError(Matrix(traced), expected), 1e-14) << ray;
}

// Clips the ray against the box of one cell.
double LengthInCell(const Grid& grid, const Vector& ray, const Vector& centre) {
  const int dimension = grid.dimension();
  const Vector span = ray.tail(dimension) - ray.head(dimension);
  double enter = 0;
  double leave = 1;
  for (int a = 0; a < dimension; ++a) {
    const double middle = (centre[a] - ray[a]) / span[a];
    const double half = std::abs(grid.axes()[a].spacing() / 2 / span[a]);
    enter = std::max(enter, middle - half);
    leave = std::min(leave, middle + half);
  }
  return std::max(0.0, leave - enter) * span.norm();
}

TEST(Rays, MatchClippingEachCellAndAscend) {
  std::vector<GridAxis> axes;
  for (const GridAxis& axis : {GridAxis{-1, 1.5, 9}, GridAxis{-1.2, 1, 7}, GridAxis{-1, 1, 5}}) {
    axes.push_back(axis);
    const Grid grid(axes);
    const Matrix centres = grid.Centres();
    const Matrix rays = Centred(200, 2 * std::ssize(axes), 1);
    const SparseMatrix traced = TraceRays(grid, rays);
    Matrix expected(rays.rows(), grid.size());
    for (Index i = 0; i < rays.rows(); ++i) {
      for (Index j = 0; j < grid.size(); ++j) {
        expected(i, j) = LengthInCell(grid, rays.row(i), centres.row(j));
      }
      EXPECT_TRUE(std::is_sorted(traced.innerIndexPtr() + traced.outerIndexPtr()[i],
                                 traced.innerIndexPtr() + traced.outerIndexPtr()[i + 1]));
    }
    EXPECT_LE(LargestError(Matrix(traced), expected), 1e-12);
  }
}

TEST(Rays, PassThroughCornersWithoutSlivers) {
  const Grid grid({{0.1, 0.4, 3}, {0, 0.9, 3}});
  const double step = std::hypot(0.1, 0.3);
  ExpectCells(grid, Rows({{0.1, 0, 0.4, 0.9}}), {{0, step}, {4, step}, {8, step}});
  ExpectCells(grid, Rows({{0.1, 0.9, 0.4, 0}}), {{2, step}, {4, step}, {6, step}});
  ExpectCells(grid, Rows({{0.15, 0.15, 0.35, 0.75}}), {{0, step / 2}, {4, step}, {8, step / 2}});
  ExpectCells(grid, Rows({{0.3, 0.3, 0.2, 0.6}}), {{4, step}});
}

TEST(Rays, ShareInnerEdgesEvenly) {
  const Grid plane({{0, 2, 2}, {0, 1, 10}});
  for (const double y : {0.3, 0.1 + 0.2}) {
    ExpectCells(plane, Rows({{2, 0.3, 0, y}}), {{4, 0.5}, {5, 0.5}, {6, 0.5}, {7, 0.5}});
  }
  ExpectCells(plane, Rows({{0, 0.3 + 1e-9, 2, 0.3 + 1e-9}}), {{6, 1}, {7, 1}});
  ExpectCells(Grid({{0, 1, 1}, {5700000, 5700001, 10}}), Rows({{0, 5700000.3, 1, 5700000.3}}),
              {{2, 0.5}, {3, 0.5}});
  const Grid cube({{0, 2, 2}, {0, 2, 2}, {0, 2, 2}});
  ExpectCells(cube, Rows({{1, 1, 0, 1, 1, 1}}), {{0, 0.25}, {1, 0.25}, {2, 0.25}, {3, 0.25}});
  ExpectCells(cube, Rows({{0, 1, 0, 0.6, 1, 0.8}}), {{0, 0.5}, {2, 0.5}});
  ExpectCells(cube, Rows({{2, 1, 1, 2, 1, 2}}), {{5, 0.5}, {7, 0.5}});
}

TEST(Rays, GiveTheOuterBoundaryToTheCellsInside) {
  const Grid grid({{0, 2, 2}, {0, 0.3, 2}});
  ExpectCells(grid, Rows({{0, 0, 2, 0}}), {{0, 1}, {1, 1}});
  ExpectCells(grid, Rows({{0, 0.1 + 0.2, 2, 0.1 + 0.2}}), {{2, 1}, {3, 1}});
  ExpectCells(grid, Rows({{2, 0.3, 2, 0}}), {{1, 0.15}, {3, 0.15}});
}

TEST(Rays, AreRefusedWithTheirRow) {
  const auto second = [](const Matrix& ray) {
    return [ray] { TraceRays(Grid({{0, 1, 4}, {0, 1, 4}}), Stack(Rows({{0, 0, 1, 1}}), ray)); };
  };
  EXPECT_TRUE(
      Refuses(second(Rows({{0, 0, 1, 1.001}})), {"receiver y = 1.001", "row 2", "outside"}));
  EXPECT_TRUE(Refuses(second(Rows({{-1e308, 0, 1, 1}})), {"source x", "row 2", "outside"}));
  EXPECT_TRUE(Refuses(second(Rows({{0.5, 0.5, 0.5, 0.5}})), {"zero length", "row 2"}));
  EXPECT_TRUE(Refuses(second(Rows({{0, std::nan(""), 1, 1}})), {"nan", "row 2"}));
  EXPECT_TRUE(Refuses([] { TraceRays(Grid({{0, 1, 4}}), Rows({{0, 0, 1}})); }, {"3 columns"}));
}

}  // namespace
}  // namespace hcov

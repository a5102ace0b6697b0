#include "core/geometry/lattice.h"

#include "tests/core/fixtures.h"

namespace hcov {
namespace {

TEST(Lattice, NumbersShuffledCentresFarFromTheOrigin) {
  const Grid grid({{500000, 500007, 70}, {5700000, 5700001, 1}, {-3, 0.1, 90}});
  const Indices order = Shuffled(grid.size(), 1);
  const auto lattice = FindLattice(Points(grid.Centres()(order, Eigen::all)), grid.size());
  EXPECT_EQ(lattice.value_or(Lattice{}).node_of_point, order);
}

TEST(Lattice, AllowsRepeatsAndNoAdjacentNodes) {
  const auto lattice = FindLattice(Points(Rows({{0.5}, {0}, {0.2}, {0.5}, {0.9}})), 100);
  EXPECT_EQ(lattice.value_or(Lattice{}).node_of_point, (Indices{5, 0, 2, 5, 9}));
}

TEST(Lattice, IsNotFoundWhereItWouldChangeTheAnswer) {
  const Grid grid({{0, 1, 10}, {0, 1, 10}});
  Matrix nudged = grid.Centres();
  nudged(37, 1) += 1e-11;
  EXPECT_FALSE(FindLattice(Points(nudged), 10000));
  EXPECT_FALSE(FindLattice(Points(Uniform(5000, 2, 1)), 100000));
  EXPECT_FALSE(FindLattice(Points(grid, CoordinateSystem::kLonLat), 10000));
  EXPECT_FALSE(FindLattice(Points(grid.Centres()), 99));
  EXPECT_FALSE(FindLattice(Points(Rows({{0}, {0.3}, {0.1 + 0.2}, {0.6}})), 100));
}

}  // namespace
}  // namespace hcov

#pragma once

#include <optional>
#include <vector>

#include "hcov/detail/points.h"

namespace hcov {

/// Evenly spaced nodes along each coordinate axis, numbered with the first axis fastest.
struct Lattice {
  struct Axis {
    Index nodes = 1;
    double spacing = 0;
  };
  std::vector<Axis> axes;
  /// The node of each point; empty if the points are all the nodes, in order.
  Indices node_of_point;

  Index size() const;
};

/// A lattice of at most `most_nodes` nodes on which the points lie to rounding, in any order and
/// with any gaps or repeats. Nothing for lon/lat points or more than 3 dimensions.
std::optional<Lattice> FindLattice(const Points& points, Index most_nodes);

}  // namespace hcov

#pragma once

#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Orders points from coarse to fine in small groups, and finds the earlier points near each group.
/// Points are numbered along a space-filling curve; every 2ˡ-th of them makes up the scales from l
/// on. Within a scale, groups follow the curve.
class NeighbourSearch {
 public:
  /// The points begin, begin + 2 stride, ..., all of one scale.
  struct Group {
    Index begin = 0;
    Index size = 0;
    Index stride = 1;

    Index operator[](Index i) const { return begin + 2 * stride * i; }
  };

  /// `points` has a row per point.
  explicit NeighbourSearch(const Matrix& points);

  /// The caller's index of each point on the curve.
  const Indices& order() const { return order_; }

  /// Every point once, in compact groups of at most `most` points, sorted by their first.
  std::vector<Group> Groups(Index most) const;

  /// Appends the `count` points nearest to the group, of those that come before it, are not in
  /// `found` yet, and are at least `coarsening` (a power of two) times as sparse. In many
  /// dimensions the search is cut short, and they are only near.
  void AddNearest(const Group& group, Index count, Index coarsening, Indices& found) const;

 private:
  struct Cell {
    Index begin = 0;
    Index end = 0;
    int first_child = 0;
    int children = 0;
  };
  class Query;

  Indices order_;
  RowMatrix points_;
  std::vector<Cell> cells_;
  RowMatrix lower_;  ///< Corners of the box around each cell's points.
  RowMatrix upper_;
};

}  // namespace hcov

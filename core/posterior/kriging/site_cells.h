#pragma once

#include <vector>

#include "core/geometry/cluster_tree.h"

namespace hcov {

/// The corners of a box in the kernel's frame.
struct Bounds {
  explicit Bounds(ConstMatrixRef points)
      : lower(points.colwise().minCoeff()), upper(points.colwise().maxCoeff()) {}

  Vector lower;
  Vector upper;
};

/// Weighted sums of the data at a few sites each. No site is in two of them.
struct Averages {
  Indices sites;
  std::vector<double> weights;
  /// Sum i has the sites from starts[i] to before starts[i + 1].
  Indices starts = {0};

  Index count() const { return std::ssize(starts) - 1; }
};

/// The sites in a tree of cells, to stand for all the data as a few targets see them.
class SiteCells {
 public:
  /// `points` are in the kernel's frame. Within a cell, each site counts by its `weights`. No cell
  /// mixes `classes`, which may be empty.
  SiteCells(ConstMatrixRef points, const Vector& classes, Vector weights, const Context& context);

  Index CountWithin(const Bounds& box) const;
  /// About `count` sums: sites near the box singly, and farther off, averages over ever larger
  /// cells. The single sites come first.
  Averages Cover(const Bounds& box, Index count) const;

 private:
  double Gap(int node, const Bounds& box) const;
  IndexSpan SitesOf(int node) const;

  ClusterTree tree_;
  Vector weights_;
  RowMatrix lower_;  ///< Of the box around each node's sites.
  RowMatrix upper_;
};

}  // namespace hcov

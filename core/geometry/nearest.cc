#include "core/geometry/nearest.h"

#include <cmath>
#include <vector>

#include "core/base/parallel.h"
#include "core/geometry/cluster_tree.h"

namespace hcov {

Indices NearestRows(const Matrix& queries, const Matrix& points, const Context& context) {
  const ClusterTree tree(points, 32, context);
  const std::pair<RowMatrix, RowMatrix> boxes = tree.Boxes();
  Indices nearest(queries.rows());
  ParallelPieces(queries.rows(), 256, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    std::vector<int> open;
    for (Index i = begin; i < begin + count; ++i) {
      const auto query = queries.row(i);
      const auto gap = [&](int id) {
        return (boxes.first.row(id) - query)
            .cwiseMax(query - boxes.second.row(id))
            .cwiseMax(0)
            .squaredNorm();
      };
      double least = HUGE_VAL;
      for (open = {0}; !open.empty();) {
        const int id = open.back();
        open.pop_back();
        if (gap(id) >= least) continue;
        const ClusterTree::Node& node = tree.node(id);
        for (Index k = node.begin; node.is_leaf() && k < node.begin + node.size; ++k) {
          const double squared = (tree.points().row(k) - query).squaredNorm();
          if (squared >= least) continue;
          least = squared;
          nearest[i] = tree.Originals(k, 1).front();
        }
        // The nearer child goes on top.
        const int first =
            node.children == 2 && gap(node.first_child) <= gap(node.first_child + 1) ? 1 : 0;
        for (int child = 0; child < node.children; ++child)
          open.push_back(node.first_child + (child ^ first));
      }
    }
  });
  return nearest;
}

}  // namespace hcov

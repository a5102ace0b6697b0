#include <algorithm>
#include <atomic>

#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/nested/dense_product.h"
#include "core/operator/nested/sparse_product.h"
#include "core/operator/nested/sparse_sources.h"

namespace hcov {
namespace {

// Whether the sources add anything to a node's points, or to the skeletons below it.
std::vector<std::uint8_t> ReachBelow(const ClusterTree& tree, const SparseSources& sources) {
  std::vector<std::uint8_t> reach(tree.node_count(), 0);
  for (int id = tree.node_count() - 1; id > 0; --id) {
    if (sources.Reach(PointsOf(id))) reach[id] = 1;
    if (reach[id] != 0 || sources.Reach(SkeletonOf(id))) reach[tree.node(id).parent] = 1;
  }
  if (sources.Reach(PointsOf(0))) reach[0] = 1;
  return reach;
}

// What all threads of a downward pass read.
struct DescentInputs {
  const NestedMatrix& matrix;
  const SharedBlocks& shared;
  SparseSources sources;
  std::vector<std::uint8_t> reach_below;
  RowMatrix mix;  // Padded.
  Index needed;
  const Covariance::TileVisitor& visit;
};

// Values on a skeleton, in rows that are padded to a multiple of kRowUnit.
struct Values {
  double* data;
  Index columns;

  Index width() const { return RoundUp(columns, kRowUnit); }
};

// The downward pass of one thread. It holds only the values on its current path.
class Descent {
 public:
  Descent(const DescentInputs& given, const Context& context)
      : given_(given),
        bases_(given.matrix.bases),
        tree_(*given.matrix.tree),
        field_(given.sources, given.shared),
        context_(context),
        inputs_(tree_.levels()) {}

  // Takes the values on a node's skeleton, and calls next(child, values) for each child.
  template <typename Next>
  void Step(int id, Values skeleton, const Next& next) {
    context_.ThrowIfCancelled();
    const ClusterTree::Node& node = tree_.node(id);
    const NestedBases::Transfer& transfer = bases_.transfer(id);
    AddField(SkeletonOf(id), skeleton);
    if (IsWorthNarrowing(id, skeleton.columns)) Narrow(transfer.rank(), skeleton);
    const Index width = skeleton.width();
    Values inputs = {inputs_[node.level].Reserve(transfer.inputs.size * width), skeleton.columns};
    SpreadToInputs(transfer, skeleton.data, inputs.data, width, Into::kReplace);
    if (node.is_leaf()) {
      AddField(PointsOf(id), inputs);
      VisitLeaf(node, inputs);
    }
    for (int child = node.first_child; child < node.first_child + node.children; ++child) {
      next(child, inputs);
      inputs.data += bases_.transfer(child).rank() * width;
    }
  }

  void Subtree(int id, Values skeleton) {
    Step(id, skeleton, [&](int child, Values values) { Subtree(child, values); });
  }

 private:
  void AddField(Slot slot, Values values) {
    field_.Evaluate(slot);
    if (field_.vectors().empty()) return;
    const Index width = values.width();
    MultiplyRows(bases_.RangeOf(slot).size, std::ssize(field_.vectors()), width,
                 {field_.values(), 1, field_.stride()},
                 {given_.mix.data(), width, field_.vectors().data()}, {values.data, width},
                 Into::kAdd);
  }

  bool IsWorthNarrowing(int id, Index columns) const {
    const Index rank = bases_.transfer(id).rank();
    return given_.reach_below[id] == 0 && rank > 0 && 2 * (given_.needed + rank) <= columns &&
           tree_.node(id).size >= 16 * rank;
  }

  // Where nothing more is added, each row below is a combination of the skeleton's rows S. With
  // Sᵀ = Q R, the same combination of the rows of Rᵀ has the same norm.
  void Narrow(Index rank, Values& skeleton) const {
    const Index needed = given_.needed;
    const Eigen::Map<const RowMatrix> wide(skeleton.data, rank, skeleton.width());
    RowMatrix narrow = RowMatrix::Zero(rank, RoundUp(needed + rank, kRowUnit));
    narrow.leftCols(needed) = wide.leftCols(needed);
    narrow.middleCols(needed, rank) =
        QrFactor(wide.middleCols(needed, skeleton.columns - needed).transpose()).R().transpose();
    std::copy_n(narrow.data(), narrow.size(), skeleton.data);
    skeleton.columns = needed + rank;
  }

  void VisitLeaf(const ClusterTree::Node& leaf, Values values) const {
    const Eigen::Map<const RowMatrix> tile(values.data, leaf.size, values.width());
    const IndexSpan rows = tree_.Originals(leaf.begin, leaf.size);
    if (std::ssize(rows) == leaf.size) {
      given_.visit(rows, 0, tile.leftCols(values.columns));
      return;
    }
    for (std::size_t i = 0; i < rows.size(); ++i) {
      const Index distinct = tree_.positions()[rows[i]] - leaf.begin;
      given_.visit(rows.subspan(i, 1), 0, tile.block(distinct, 0, 1, values.columns));
    }
  }

  const DescentInputs& given_;
  const NestedBases& bases_;
  const ClusterTree& tree_;
  SparseSources::Field field_;
  const Context& context_;
  std::vector<Buffer<double>> inputs_;
};

}  // namespace

void VisitNested(const NestedMatrix& matrix, const SharedBlocks& shared, const SparseMatrix& right,
                 ConstMatrixRef mix, Index needed, const Covariance::TileVisitor& visit,
                 const Context& context) {
  const ClusterTree& tree = *matrix.tree;
  DescentInputs given = {.matrix = matrix,
                         .shared = shared,
                         .sources = {matrix, right, 0, right.rows(), context},
                         .reach_below = {},
                         .mix = RowMatrix::Zero(mix.rows(), RoundUp(mix.cols(), kRowUnit)),
                         .needed = needed,
                         .visit = visit};
  given.reach_below = ReachBelow(tree, given.sources);
  given.mix.leftCols(mix.cols()) = mix;

  // Large nodes go a step at a time, to make tasks for the next round; small ones to their leaves.
  struct Pending {
    int node;
    RowMatrix skeleton;
    Index columns;
  };
  const auto rank = [&](int node) { return matrix.bases.transfer(node).rank(); };
  const Index small = tree.points().rows() / (Index{16} * ThreadCount());
  std::atomic<Index> done = 0;
  std::vector<Pending> round = {{0, RowMatrix::Zero(rank(0), given.mix.cols()), mix.cols()}};
  while (!round.empty()) {
    std::vector<std::vector<Pending>> children(round.size());
    ParallelFor(std::ssize(round), [&](Index i) {
      Pending task = std::move(round[i]);
      Descent descent(given, context);
      const Values skeleton = {task.skeleton.data(), task.columns};
      if (tree.node(task.node).size > small) {
        descent.Step(task.node, skeleton, [&](int child, Values values) {
          children[i].push_back({child,
                                 Eigen::Map<RowMatrix>(values.data, rank(child), values.width()),
                                 values.columns});
        });
        return;
      }
      descent.Subtree(task.node, skeleton);
      context.Report("multiplying", static_cast<double>(done += tree.node(task.node).size) /
                                        static_cast<double>(tree.points().rows()));
    });
    round.clear();
    for (auto& list : children) std::move(list.begin(), list.end(), std::back_inserter(round));
  }
}

}  // namespace hcov

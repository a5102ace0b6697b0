#include "core/operator/nested/sparse_product.h"

#include <algorithm>
#include <atomic>

#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/footprint.h"
#include "core/operator/nested/dense_product.h"
#include "core/operator/nested/sparse_sources.h"

namespace hcov {
namespace {

constexpr Index kSlotsInRun = 32;

// Adds left[slot] * fieldᵀ to `product`, for the slots of one part: every `parts`-th run of them.
void AddProjections(const NestedMatrix& matrix, const SparseSources& left,
                    const SparseSources& right, Index part, Index parts, RowMatrix& product,
                    const Context& context) {
  SparseSources::Field field(right);
  Buffer<double> transposed;
  Buffer<double> block;
  for (Slot slot = matrix.blocks.slot_count() - 1; slot >= 0; --slot) {
    const SlotValues& own = left[slot];
    if (slot / kSlotsInRun % parts != part || own.vectors.empty()) continue;
    context.ThrowIfCancelled();
    field.Evaluate(slot, own.touched);
    const Index columns = std::ssize(field.vectors());
    if (columns == 0) continue;

    const Index depth =
        IsSkeleton(slot) ? matrix.bases.RangeOf(slot).size : std::ssize(own.touched);
    const Index width = RoundUp(columns, kRowUnit);
    double* by_entry = transposed.Reserve(depth * width);
    for (Index j = 0; j < width; ++j) {
      const double* from = field.values() + std::min(j, columns - 1) * field.stride();
      for (Index p = 0; p < depth; ++p) by_entry[p * width + j] = from[p];
    }
    constexpr Index kPiece = 32;
    double* sums = block.Reserve(kPiece * width);
    for (Index first = 0; first < std::ssize(own.vectors); first += kPiece) {
      const Index rows = std::min(kPiece, std::ssize(own.vectors) - first);
      MultiplyRows(rows, depth, width, {&own.values(first, 0), own.values.cols(), 1},
                   {by_entry, width}, {sums, width}, Into::kReplace);
      for (Index i = 0; i < rows; ++i) {
        double* to = &product(own.vectors[first + i], 0);
        for (Index j = 0; j < columns; ++j) to[field.vectors()[j]] += sums[i * width + j];
      }
    }
  }
}

// The downward pass of one thread. It holds only the values on its current path.
class Descent {
 public:
  Descent(const NestedMatrix& matrix, const SparseSources& sources, const RowMatrix& mix,
          Index columns, const Covariance::TileVisitor& visit, const Context& context)
      : matrix_(matrix),
        tree_(*matrix.tree),
        field_(sources),
        mix_(mix),
        width_(mix.cols()),
        columns_(columns),
        visit_(visit),
        context_(context),
        inputs_(tree_.levels()) {}

  // Takes the values on a node's skeleton, and calls next(child, values) for each child.
  template <typename Next>
  void Step(int id, double* skeleton, const Next& next) {
    context_.ThrowIfCancelled();
    const ClusterTree::Node& node = tree_.node(id);
    const NestedBases::Transfer& transfer = matrix_.bases.transfer(id);
    AddField(SkeletonOf(id), skeleton);
    double* inputs = inputs_[node.level].Reserve(transfer.inputs.size * width_);
    SpreadToInputs(transfer, skeleton, inputs, width_, Into::kReplace);
    if (node.is_leaf()) {
      AddField(PointsOf(id), inputs);
      VisitLeaf(node, inputs);
    }
    for (int child = node.first_child; child < node.first_child + node.children; ++child) {
      next(child, inputs);
      inputs += matrix_.bases.transfer(child).rank() * width_;
    }
  }

  void Subtree(int id, double* skeleton) {
    Step(id, skeleton, [&](int child, double* values) { Subtree(child, values); });
  }

 private:
  void AddField(Slot slot, double* values) {
    field_.Evaluate(slot);
    if (field_.vectors().empty()) return;
    MultiplyRows(matrix_.bases.RangeOf(slot).size, std::ssize(field_.vectors()), width_,
                 {field_.values(), 1, field_.stride()},
                 {mix_.data(), width_, field_.vectors().data()}, {values, width_}, Into::kAdd);
  }

  void VisitLeaf(const ClusterTree::Node& leaf, const double* values) const {
    const Eigen::Map<const RowMatrix> tile(values, leaf.size, width_);
    const IndexSpan rows = tree_.Originals(leaf.begin, leaf.size);
    if (std::ssize(rows) == leaf.size) {
      visit_(rows, 0, tile.leftCols(columns_));
      return;
    }
    for (std::size_t i = 0; i < rows.size(); ++i) {
      const Index distinct = tree_.positions()[rows[i]] - leaf.begin;
      visit_(rows.subspan(i, 1), 0, tile.block(distinct, 0, 1, columns_));
    }
  }

  const NestedMatrix& matrix_;
  const ClusterTree& tree_;
  SparseSources::Field field_;
  const RowMatrix& mix_;
  Index width_;
  Index columns_;
  const Covariance::TileVisitor& visit_;
  const Context& context_;
  std::vector<Buffer<double>> inputs_;
};

}  // namespace

Matrix ProjectNested(const NestedMatrix& matrix, const SparseMatrix& left,
                     const SparseMatrix& right, const Context& context) {
  context.Report("projecting", 0);
  const SparseSources sources(matrix, right, 0, right.rows(), context);
  // No two tasks add to one number, so sums need no lock and their order never varies. Splitting
  // the slots takes a copy of the result per task; splitting the rows evaluates blocks repeatedly.
  const Index values_in_copies = WorkspaceAllowance(Index{16} << 20, context.memory_limit);
  const Index parts =
      std::clamp<Index>(values_in_copies / (left.rows() * right.rows()), 1, ThreadCount());
  std::vector<RowMatrix> products(parts);
  for (RowMatrix& product : products) product.setZero(left.rows(), right.rows());
  const Index tasks = std::min((ThreadCount() + parts - 1) / parts, left.rows());
  const Index* offsets = left.outerIndexPtr();
  const auto first_row = [&](Index task) {
    return std::lower_bound(offsets, offsets + left.rows(), left.nonZeros() * task / tasks) -
           offsets;
  };
  ParallelFor(tasks, [&](Index task) {
    const Index rows = first_row(task + 1) - first_row(task);
    const SparseSources own(matrix, left, first_row(task), rows, context);
    ParallelFor(parts, [&](Index part) {
      AddProjections(matrix, own, sources, part, parts, products[part], context);
    });
  });
  for (Index part = 1; part < parts; ++part) products[0] += products[part];
  return products[0];
}

void VisitNested(const NestedMatrix& matrix, const SparseMatrix& right, ConstMatrixRef mix,
                 const Covariance::TileVisitor& visit, const Context& context) {
  const ClusterTree& tree = *matrix.tree;
  const SparseSources sources(matrix, right, 0, right.rows(), context);
  RowMatrix padded = RowMatrix::Zero(mix.rows(), RoundUp(mix.cols(), kRowUnit));
  padded.leftCols(mix.cols()) = mix;

  // Large nodes go a step at a time, to make tasks for the next round; small ones to their leaves.
  struct Pending {
    int node;
    RowMatrix skeleton;
  };
  const auto rank = [&](int node) { return matrix.bases.transfer(node).rank(); };
  const Index small = tree.points().rows() / (Index{16} * ThreadCount());
  std::atomic<Index> done = 0;
  std::vector<Pending> round = {{0, RowMatrix::Zero(rank(0), padded.cols())}};
  while (!round.empty()) {
    std::vector<std::vector<Pending>> children(round.size());
    ParallelFor(std::ssize(round), [&](Index i) {
      Pending task = std::move(round[i]);
      Descent descent(matrix, sources, padded, mix.cols(), visit, context);
      if (tree.node(task.node).size > small) {
        descent.Step(task.node, task.skeleton.data(), [&](int child, double* values) {
          children[i].push_back({child, Eigen::Map<RowMatrix>(values, rank(child), padded.cols())});
        });
        return;
      }
      descent.Subtree(task.node, task.skeleton.data());
      context.Report("multiplying", static_cast<double>(done += tree.node(task.node).size) /
                                        static_cast<double>(tree.points().rows()));
    });
    round.clear();
    for (auto& list : children) std::move(list.begin(), list.end(), std::back_inserter(round));
  }
}

}  // namespace hcov

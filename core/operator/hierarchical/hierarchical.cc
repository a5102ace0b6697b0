#include "core/operator/hierarchical/hierarchical.h"

#include <algorithm>

#include "core/base/archive.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/footprint.h"
#include "core/operator/structure.h"

namespace hcov {
namespace {

// Each thread sums its share of the blocks in an output of its own. These and the operand hold
// about this many values, but at least one column each.
constexpr Index kWorkspaceValues = Index{48} << 20;
constexpr Index kMostColumns = 128;
constexpr Index kLeastCostPerShare = 1 << 16;
constexpr Index kPiece = 8192;

// Of the highest node that holds just the block's rows.
int LevelOf(const HierarchicalBlock& block, const ClusterTree& tree) {
  int id = 0;
  while (tree.node(id).size > block.rows && !tree.node(id).is_leaf()) {
    const int last = tree.node(id).first_child + tree.node(id).children - 1;
    id = block.first_row >= tree.node(last).begin ? last : tree.node(id).first_child;
  }
  return tree.node(id).level;
}

class HierarchicalCovariance final : public Covariance {
 public:
  HierarchicalCovariance(const std::shared_ptr<const KernelEntries>& entries,
                         std::shared_ptr<const ClusterTree> tree,
                         std::vector<HierarchicalBlock> blocks, Method method, double tolerance,
                         const Accuracy& accuracy, const Context& context)
      : Covariance(entries, accuracy),
        shape_{method, size(), tree->dimension(), tolerance},
        tree_(std::move(tree)),
        kernel_(entries->evaluator().WithoutNugget()),
        nugget_(entries->evaluator().nugget()),
        blocks_(std::move(blocks)),
        bytes_(entries->bytes() + tree_->bytes() + BytesOf(blocks_)) {
    for (const HierarchicalBlock& block : blocks_) {
      cost_before_.push_back(cost_before_.back() + block.cost());
      if (block.factors) bytes_ += block.factors->bytes();
    }
    StoreDenseBlocks(blocks_, *tree_, kernel_,
                     StorageAllowance(shape_, bytes_, context.memory_limit), context);
    for (const HierarchicalBlock& block : blocks_) bytes_ += BytesOf(block.entries);
  }

  Method method() const override { return shape_.method; }
  std::size_t bytes() const override { return bytes_ + BytesOf(cost_before_); }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    const Index width = std::min(columns, Width(memory_limit));
    return 8 * static_cast<double>((Shares(memory_limit) + 1) * size() * width);
  }

  void Describe(StructureBuilder& structure) const override {
    structure.SetSize(tree_->points().rows());
    for (const HierarchicalBlock& block : blocks_) {
      const Index rank = block.factors ? block.factors->rank() : Structure::kDense;
      if (block.factors) structure.AddRank(LevelOf(block, *tree_), rank);
      structure.AddBlock({block.first_row, block.rows, block.first_column, block.columns, rank});
    }
  }

  bool can_save() const override { return true; }

  void Save(Writer& writer) const override {
    writer.Write(shape_.tolerance);
    tree_->Save(writer);
    SaveBlocks(blocks_, writer);
  }

 private:
  Index Shares(std::size_t memory_limit) const {
    const Index outputs = WorkspaceAllowance((ThreadCount() + 1) * size(), memory_limit) / size();
    return std::max<Index>(1, std::min(cost_before_.back() / kLeastCostPerShare, outputs - 1));
  }

  Index Width(std::size_t memory_limit) const {
    const Index values = WorkspaceAllowance(kWorkspaceValues, memory_limit);
    return std::clamp<Index>(values / ((Shares(memory_limit) + 1) * size()), 1, kMostColumns);
  }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    const Index shares = Shares(context.memory_limit);
    const Index width = Width(context.memory_limit);
    Matrix y = LargeMatrix(size(), x.cols());
    for (Index first = 0; first < x.cols(); first += width) {
      const Index count = std::min(width, x.cols() - first);
      const Matrix merged = MergeCopies(x.middleCols(first, count));
      std::vector<Matrix> sums(shares);
      ParallelFor(shares, [&](Index i) { sums[i] = ApplyShare(i, shares, merged, context); });
      ParallelPieces(merged.rows(), kPiece, [&](Index begin, Index rows) {
        Matrix total = nugget_ * merged.middleRows(begin, rows);
        for (const Matrix& sum : sums) total += sum.middleRows(begin, rows);
        for (Index j = 0; j < count; ++j) {
          for (const Index point : tree_->Originals(begin, rows)) {
            y(point, first + j) = total(tree_->positions()[point] - begin, j);
          }
        }
      });
    }
    return y;
  }

  // In tree order, with a row per distinct point.
  Matrix MergeCopies(ConstMatrixRef x) const {
    Matrix merged = LargeMatrix(tree_->points().rows(), x.cols());
    ParallelPieces(merged.rows(), kPiece, [&](Index begin, Index rows) {
      merged.middleRows(begin, rows).setZero();
      for (Index j = 0; j < x.cols(); ++j) {
        for (const Index point : tree_->Originals(begin, rows)) {
          merged(tree_->positions()[point], j) += x(point, j);
        }
      }
    });
    return merged;
  }

  Matrix ApplyShare(Index share, Index shares, const Matrix& x, const Context& context) const {
    const auto first_of = [&](Index i) {
      return std::ranges::lower_bound(cost_before_, cost_before_.back() * i / shares) -
             cost_before_.begin();
    };
    Matrix y = LargeMatrix(x.rows(), x.cols());
    y.setZero();
    Buffer<double> scratch;
    const Index end = first_of(share + 1);
    for (Index i = first_of(share); i < end; ++i) {
      context.ThrowIfCancelled();
      ApplyBlock(blocks_[i], x, y, scratch);
    }
    return y;
  }

  void ApplyBlock(const HierarchicalBlock& block, const Matrix& x, Matrix& y,
                  Buffer<double>& scratch) const {
    const double share = block.first_row == block.first_column ? 0.5 : 1;
    const auto x_rows = x.middleRows(block.first_row, block.rows);
    const auto x_columns = x.middleRows(block.first_column, block.columns);
    auto y_rows = y.middleRows(block.first_row, block.rows);
    auto y_columns = y.middleRows(block.first_column, block.columns);
    if (block.factors) {
      const auto& [left, right] = *block.factors;
      Eigen::Map<Matrix> inner(scratch.Reserve(left.cols() * x.cols()), left.cols(), x.cols());
      inner.noalias() = share * right.transpose() * x_columns;
      y_rows.noalias() += left * inner;
      inner.noalias() = share * left.transpose() * x_rows;
      y_columns.noalias() += right * inner;
      return;
    }
    const double* values = block.entries.data();
    if (block.entries.size() == 0) {
      const PointView points(tree_->points());
      kernel_.Fill(points.Slice(block.first_row, block.rows),
                   points.Slice(block.first_column, block.columns), scratch.Reserve(block.cost()),
                   block.columns);
      values = scratch.data();
    }
    const Eigen::Map<const RowMatrix> entries(values, block.rows, block.columns);
    y_rows.noalias() += share * entries * x_columns;
    y_columns.noalias() += share * entries.transpose() * x_rows;
  }

  OperatorShape shape_;
  std::shared_ptr<const ClusterTree> tree_;
  KernelEvaluator kernel_;
  double nugget_;
  std::vector<HierarchicalBlock> blocks_;
  Indices cost_before_ = {0};
  std::size_t bytes_;
};

}  // namespace

std::unique_ptr<Covariance> BuildHierarchical(const std::shared_ptr<const KernelEntries>& entries,
                                              const std::shared_ptr<const ClusterTree>& tree,
                                              const HierarchicalOptions& options,
                                              const Context& context) {
  return std::make_unique<HierarchicalCovariance>(
      entries, tree, BuildBlocks(*tree, entries->evaluator(), options, context),
      options.weak ? Method::kHodlr : Method::kH, options.tolerance, Accuracy{}, context);
}

std::unique_ptr<Covariance> LoadHierarchical(Reader& reader,
                                             const std::shared_ptr<const KernelEntries>& entries,
                                             Method method, const Accuracy& accuracy,
                                             const Context& context) {
  const auto tolerance = reader.Read<double>();
  RequireIntact(tolerance > 0 && tolerance < 1, "tolerance");
  const auto tree = std::make_shared<const ClusterTree>(entries->frame_points(), reader,
                                                        entries->evaluator().dimension());
  return std::make_unique<HierarchicalCovariance>(entries, tree, LoadBlocks(reader, *tree, context),
                                                  method, tolerance, accuracy, context);
}

}  // namespace hcov

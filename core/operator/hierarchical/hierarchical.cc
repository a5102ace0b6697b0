#include "core/operator/hierarchical/hierarchical.h"

#include <algorithm>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// Each thread sums its share of the blocks in an output of its own. Together these hold about this
// many values, but at least one column each.
constexpr Index kOutputValues = Index{32} << 20;
constexpr Index kMostColumns = 128;
constexpr Index kLeastCostPerShare = 1 << 16;
constexpr Index kPiece = 8192;

class HierarchicalCovariance final : public Covariance {
 public:
  HierarchicalCovariance(const std::shared_ptr<const KernelEntries>& entries,
                         std::shared_ptr<const ClusterTree> tree,
                         const HierarchicalOptions& options, const Context& context)
      : Covariance(entries),
        method_(options.weak ? Method::kHodlr : Method::kH),
        tree_(std::move(tree)),
        kernel_(entries->evaluator().WithoutNugget()),
        nugget_(entries->evaluator().nugget()),
        blocks_(BuildBlocks(*tree_, entries->evaluator(), options, context)),
        bytes_(entries->bytes() + tree_->bytes() + BytesOf(blocks_)) {
    for (const HierarchicalBlock& block : blocks_) {
      cost_before_.push_back(cost_before_.back() + block.cost());
      bytes_ += block.factors ? block.factors->bytes() : BytesOf(block.entries);
    }
  }

  Method method() const override { return method_; }
  std::size_t bytes() const override { return bytes_ + BytesOf(cost_before_); }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    const Index shares =
        std::clamp<Index>(cost_before_.back() / kLeastCostPerShare, 1, ThreadCount());
    const Index width = std::clamp<Index>(kOutputValues / (shares * size()), 1, kMostColumns);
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

  Method method_;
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
  return std::make_unique<HierarchicalCovariance>(entries, tree, options, context);
}

}  // namespace hcov

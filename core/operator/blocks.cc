#include "core/operator/blocks.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/exact_rows.h"
#include "core/operator/measurement_matrix.h"
#include "core/operator/structured_entries.h"
#include "core/operator/sum.h"

namespace hcov {
namespace {

struct Placed {
  std::shared_ptr<const Covariance> covariance;
  Index first = 0;

  Index size() const { return covariance->size(); }
};

// Those of some unknowns that lie in one block: their numbers there, and their places in the list.
struct Inside {
  Inside(const Placed& block, IndexSpan all) {
    for (Index k = 0; k < std::ssize(all); ++k) {
      if (all[k] < block.first || all[k] >= block.first + block.size()) continue;
      unknowns.push_back(all[k] - block.first);
      places.push_back(k);
    }
  }

  Indices unknowns;
  Indices places;
};

// A matrix on the unknowns of one block, without the rows that have no entry there.
struct Seeing {
  Seeing(const Placed& block, const SparseMatrix& all)
      : matrix(SomeColumns(all, block.first, block.size())) {
    const Index* starts = matrix.outerIndexPtr();
    for (Index row = 0; row < all.rows(); ++row) {
      if (starts[row + 1] > starts[row]) rows.push_back(row);
    }
    if (std::ssize(rows) == all.rows()) return;
    SparseMatrix some(std::ssize(rows), block.size());
    for (Index k = 0; k < some.rows(); ++k) some.outerIndexPtr()[k + 1] = starts[rows[k] + 1];
    some.data().swap(matrix.data());
    matrix.swap(some);
  }

  SparseMatrix matrix;
  Indices rows;
};

class BlockEntries final : public StructuredEntries {
 public:
  explicit BlockEntries(std::vector<Placed> blocks) : blocks_(std::move(blocks)) {}

  Index size() const override { return blocks_.back().first + blocks_.back().size(); }
  std::size_t bytes() const override { return 0; }
  Vector Diagonal() const override {
    return Joined([](const Entries& entries) { return entries.Diagonal(); });
  }
  Vector Scales() const override { return ScalesOf(Joined(SquaredSizes)); }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    RowMatrix entries = RowMatrix::Zero(std::ssize(rows), std::ssize(columns));
    for (const Placed& block : blocks_) {
      const Inside left(block, rows);
      if (left.places.empty()) continue;
      const Inside right(block, columns);
      if (right.places.empty()) continue;
      entries(left.places, right.places) =
          block.covariance->exact().Block(left.unknowns, right.unknowns);
    }
    return entries;
  }

  std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                       const Context& context) const override {
    Matrix product(std::ssize(rows), right.rows());
    for (const Placed& block : blocks_) {
      const Inside left(block, rows);
      if (left.places.empty()) continue;
      product(left.places, Eigen::all) =
          ExactCrossCovariance(block.covariance->exact(), left.unknowns,
                               SomeColumns(right, block.first, block.size()), context);
    }
    return product;
  }

  Indices Edges() const override {
    Indices edges = {0};
    for (const Placed& block : blocks_) {
      for (const Index edge : EdgesOf(block.covariance->exact())) {
        if (edge > 0) edges.push_back(block.first + edge);
      }
    }
    return edges;
  }

  const std::vector<Placed>& blocks() const { return blocks_; }

 private:
  Vector Joined(Vector (*of)(const Entries&)) const {
    Vector values(size());
    for (const Placed& block : blocks_) {
      values.segment(block.first, block.size()) = of(block.covariance->exact());
    }
    return values;
  }

  std::vector<Placed> blocks_;
};

class BlockDiagonal final : public Covariance {
 public:
  BlockDiagonal(const std::shared_ptr<const BlockEntries>& entries, Method method)
      : Covariance(entries), blocks_(entries->blocks()), method_(method) {
    Accuracy accuracy;
    for (const Placed& block : blocks_) {
      const auto [relative, absolute] = block.covariance->accuracy();
      const double share = static_cast<double>(block.size()) / static_cast<double>(size());
      accuracy = {std::max(accuracy.relative, relative),
                  std::hypot(accuracy.absolute, std::sqrt(share) * absolute)};
    }
    set_accuracy(accuracy);
  }

  Method method() const override { return method_; }
  std::size_t bytes() const override { return 0; }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    double most = 0;
    for (const Placed& block : blocks_) {
      most =
          std::max(most, block.covariance->WorkspaceBytes(columns, memory_limit) +
                             8 * static_cast<double>(block.size() * std::min<Index>(columns, 96)));
    }
    return most;
  }

  double ErrorOn(ConstVectorRef x) const override {
    double error = 0;
    for (const Placed& block : blocks_) {
      error = std::hypot(error, block.covariance->ErrorOn(x.segment(block.first, block.size())));
    }
    return error;
  }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    Matrix y = LargeMatrix(x.rows(), x.cols());
    for (const Placed& block : blocks_) {
      y.middleRows(block.first, block.size()) = block.covariance->ApplyUnchecked(
          Matrix(x.middleRows(block.first, block.size())), context);
    }
    return y;
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    Matrix sum = LargeMatrix(left.rows(), right.rows());
    ParallelFor(sum.cols(), [&](Index j) { sum.col(j).setZero(); });
    for (const Placed& block : blocks_) {
      const Seeing columns(block, right);
      if (columns.rows.empty()) continue;
      std::optional<Seeing> own;
      const Seeing& rows = &left == &right ? columns : own.emplace(block, left);
      const Matrix part = block.covariance->Project(rows.matrix, columns.matrix, context);
      ParallelFor(part.cols(),
                  [&](Index j) { sum.col(columns.rows[j])(rows.rows) += part.col(j); });
    }
    return sum;
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                      const TileVisitor& visit, const Context& context) const override {
    for (const Placed& block : blocks_) {
      const auto shifted = [&](IndexSpan rows, Index first_column, ConstRowMatrixRef tile) {
        Indices all(rows.begin(), rows.end());
        for (Index& row : all) row += block.first;
        visit(all, first_column, tile);
      };
      const SparseMatrix some = SomeColumns(right, block.first, block.size());
      if (some.nonZeros() > 0) {
        block.covariance->VisitProduct(some, mix, needed, shifted, context);
      } else {
        VisitZeros(block.size(), mix.cols(), shifted);
      }
    }
  }

  static void VisitZeros(Index rows, Index columns, const TileVisitor& visit) {
    const Indices all = AllIndices(rows);
    ParallelPieces(rows, 120, [&](Index first, Index count) {
      visit(IndexSpan(all).subspan(first, count), 0, RowMatrix::Zero(count, columns));
    });
  }

  const std::vector<Placed>& blocks_;
  Method method_;
};

}  // namespace

std::shared_ptr<const Covariance> BlockCovariance(
    std::vector<std::shared_ptr<const Covariance>> blocks) {
  const Method method = LeadingMethod(blocks);
  std::vector<Placed> placed;
  for (Index first = 0; auto& block : blocks) {
    placed.push_back({std::move(block), first});
    first += placed.back().size();
  }
  return std::make_shared<const BlockDiagonal>(
      std::make_shared<const BlockEntries>(std::move(placed)), method);
}

Vector SquaredSizes(const Entries& entries) {
  Vector sizes = entries.Diagonal().cwiseAbs();
  if (sizes.maxCoeff() > 0) return sizes;
  const double entry = entries.TypicalRowNorm() / std::sqrt(static_cast<double>(entries.size()));
  return entry * entries.Scales().cwiseAbs2();
}

Vector ScalesOf(const Vector& squared_sizes) {
  const double largest = squared_sizes.maxCoeff();
  if (!(largest > 0)) return Vector::Ones(squared_sizes.size());
  return (squared_sizes / largest).cwiseSqrt();
}

}  // namespace hcov

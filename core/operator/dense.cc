#include "core/operator/dense.h"

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/exact_rows.h"
#include "core/operator/footprint.h"
#include "core/operator/measurement_matrix.h"

namespace hcov {
namespace {

// With more, evaluating the entries is a small part of a product.
constexpr Index kMostSymmetricColumns = 64;
// An entry of a sparse matrix meets one of Q in the time of so many flops of a matrix product.
constexpr double kSumFlops = 10;

Index SymmetricParts() { return std::max(4, ThreadCount()); }

class StoredEntries final : public Entries {
 public:
  explicit StoredEntries(Matrix matrix) : matrix_(std::move(matrix)) {}

  Index size() const override { return matrix_.rows(); }
  std::size_t bytes() const override { return BytesOf(matrix_); }
  Vector Diagonal() const override { return matrix_.diagonal(); }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    RowMatrix block(rows.size(), columns.size());
    for (Index i = 0; i < block.rows(); ++i) {
      for (Index j = 0; j < block.cols(); ++j) block(i, j) = matrix_(columns[j], rows[i]);
    }
    return block;
  }

  const Matrix& matrix() const { return matrix_; }

 private:
  Matrix matrix_;
};

// Each tile of the lower triangle is evaluated once, and serves its mirror image too. The sums of
// the parts are added in a fixed order.
Matrix MultiplySymmetric(const Entries& entries, ConstMatrixRef x, const Context& context) {
  const Index tile = x.cols() < 8 ? 104 : 232;  // Rows 4 KiB apart would evict each other.
  const Indices all = AllIndices(entries.size());
  const Index parts = SymmetricParts();
  std::vector<Matrix> sums(parts);
  ParallelFor(parts, [&](Index part) {
    Matrix& y = sums[part] = Matrix::Zero(x.rows(), x.cols());
    for (Index row = part * tile; row < x.rows(); row += parts * tile) {
      const Index rows = std::min(tile, x.rows() - row);
      for (Index column = 0; column <= row; column += tile) {
        context.ThrowIfCancelled();
        const Index columns = std::min(tile, x.rows() - column);
        const RowMatrix block = entries.Block(IndexSpan(all).subspan(row, rows),
                                              IndexSpan(all).subspan(column, columns));
        y.middleRows(row, rows).noalias() += block * x.middleRows(column, columns);
        if (column < row)
          y.middleRows(column, columns).noalias() += block.transpose() * x.middleRows(row, rows);
      }
    }
  });
  for (Index part = 1; part < parts; ++part) sums[0] += sums[part];
  return std::move(sums[0]);
}

class DenseCovariance final : public Covariance {
 public:
  // `stored` is null, or holds the same values as `entries`.
  DenseCovariance(std::shared_ptr<const Entries> entries,
                  std::shared_ptr<const StoredEntries> stored)
      : Covariance(std::move(entries)), stored_(std::move(stored)) {}

  Method method() const override { return Method::kDense; }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    return Covariance::WorkspaceBytes(
        columns + (stored_ ? 0 : SymmetricParts() * std::min(columns, kMostSymmetricColumns)),
        memory_limit);
  }

  std::size_t bytes() const override {
    return exact().bytes() + (stored_ && stored_.get() != &exact() ? stored_->bytes() : 0);
  }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    if (stored_) return MultiplyDense(stored_->matrix(), x, context);
    if (x.cols() > kMostSymmetricColumns)
      return exact().MultiplyRows(AllIndices(size()), x, context);
    return MultiplySymmetric(exact(), x, context);
  }

  Matrix DoApplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const override {
    return stored_ ? Covariance::DoApplyRows(rows, x, context)
                   : exact().MultiplyRows(rows, x, context);
  }

  const Entries& entries() const { return stored_ ? *stored_ : exact(); }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    if (!IsSparse(right)) return Covariance::DoProject(left, right, context);
    const Index width = BlockColumns(size(), context.memory_limit);
    Matrix product = LargeMatrix(left.rows(), right.rows());
    for (Index first = 0; first < right.rows(); first += width) {
      context.Report("projecting", static_cast<double>(first) / static_cast<double>(right.rows()));
      const SparseMatrix some = right.middleRows(first, std::min(width, right.rows() - first));
      product.middleCols(first, some.rows()) =
          Multiply(left, ExactCrossCovariance(entries(), AllIndices(size()), some, context));
    }
    return product;
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                      const TileVisitor& visit, const Context& context) const override {
    const double sums = kSumFlops * static_cast<double>(right.nonZeros());
    if (!IsSparse(right) || sums >= static_cast<double>(2 * mix.cols() * (size() - right.rows()))) {
      Covariance::DoVisitProduct(right, mix, needed, visit, context);
      return;
    }
    const Indices all = AllIndices(size());
    const Index height = BlockColumns(right.rows(), context.memory_limit);
    for (Index first = 0; first < size(); first += height) {
      context.Report("multiplying", static_cast<double>(first) / static_cast<double>(size()));
      const IndexSpan rows = IndexSpan(all).subspan(first, std::min(height, size() - first));
      const Matrix cross = ExactCrossCovariance(entries(), rows, right, context);
      ParallelPieces(cross.rows(), height / ThreadCount() + 1, [&](Index begin, Index count) {
        visit(rows.subspan(begin, count), 0, RowMatrix(cross.middleRows(begin, count) * mix));
      });
    }
  }

  std::shared_ptr<const StoredEntries> stored_;
};

}  // namespace

std::unique_ptr<Covariance> BuildDense(const std::shared_ptr<const Entries>& entries,
                                       const Context& context) {
  if (StorageAllowance({Method::kDense, entries->size()}, entries->bytes(), context.memory_limit) ==
      0) {
    return std::make_unique<DenseCovariance>(entries, nullptr);
  }
  return std::make_unique<DenseCovariance>(
      entries, std::make_shared<StoredEntries>(entries->Whole(context)));
}

std::unique_ptr<Covariance> WrapDense(Matrix matrix) {
  const auto stored = std::make_shared<const StoredEntries>(std::move(matrix));
  return std::make_unique<DenseCovariance>(stored, stored);
}

}  // namespace hcov

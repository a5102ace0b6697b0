#include "core/operator/dense.h"

#include "core/base/linalg.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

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

class DenseCovariance final : public Covariance {
 public:
  // `stored` is null, or holds the same values as `entries`.
  DenseCovariance(std::shared_ptr<const Entries> entries,
                  std::shared_ptr<const StoredEntries> stored)
      : Covariance(std::move(entries)), stored_(std::move(stored)) {}

  Method method() const override { return Method::kDense; }

  std::size_t bytes() const override {
    return exact().bytes() + (stored_ && stored_.get() != &exact() ? stored_->bytes() : 0);
  }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    return stored_ ? MultiplyDense(stored_->matrix(), x, context)
                   : exact().MultiplyRows(AllIndices(size()), x, context);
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

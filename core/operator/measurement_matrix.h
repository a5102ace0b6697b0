#pragma once

#include <memory>

#include "hcov/detail/covariance.h"

namespace hcov {

/// H, with a row per observation. One that has few zeros is held dense, and meets Q through Apply
/// and BLAS. Copies share their values.
class MeasurementMatrix {
 public:
  using Dense = Eigen::Map<const RowMatrix>;

  /// This one only refers to the matrix.
  MeasurementMatrix(const SparseMatrix& sparse)  // NOLINT(google-explicit-constructor)
      : sparse_(std::shared_ptr<const void>(), &sparse) {}
  explicit MeasurementMatrix(std::shared_ptr<const SparseMatrix> sparse)
      : sparse_(std::move(sparse)) {}
  explicit MeasurementMatrix(const std::shared_ptr<const RowMatrix>& dense)
      : MeasurementMatrix(Dense(dense->data(), dense->rows(), dense->cols()), dense) {}
  MeasurementMatrix(const Dense& dense, std::shared_ptr<const void> owner)
      : dense_(std::make_shared<const Dense>(dense)), owner_(std::move(owner)) {}

  /// One of these is null.
  const SparseMatrix* sparse() const { return sparse_.get(); }
  const Dense* dense() const { return dense_.get(); }

  Index rows() const { return dense_ ? dense_->rows() : sparse_->rows(); }
  Index cols() const { return dense_ ? dense_->cols() : sparse_->cols(); }
  std::size_t bytes() const { return dense_ ? BytesOf(*dense_) : SparseBytes(*sparse_); }

  /// Calls visit(column, value) for the entries of a row that are not zero, in order.
  template <typename Visit>
  void ForEachIn(Index row, const Visit& visit) const {
    if (sparse_) {
      for (SparseMatrix::InnerIterator entry(*sparse_, row); entry; ++entry) {
        visit(entry.col(), entry.value());
      }
      return;
    }
    for (Index column = 0; column < dense_->cols(); ++column) {
      if (const double value = (*dense_)(row, column); value != 0) visit(column, value);
    }
  }

  /// A copy of some rows.
  MeasurementMatrix Rows(Index first, Index count) const;

  /// The same for columns, but all of them are shared.
  MeasurementMatrix Columns(Index first, Index count) const;
  /// Whether it has the same entries.
  bool Equals(const SparseMatrix& other) const;

 private:
  std::shared_ptr<const SparseMatrix> sparse_;
  std::shared_ptr<const Dense> dense_;
  std::shared_ptr<const void> owner_;
};

/// Whether so many entries miss enough of a matrix for passes that skip the zeros to pay.
inline bool IsSparse(double entries, Index rows, Index columns) {
  return 8 * entries <= static_cast<double>(rows) * static_cast<double>(columns);
}

inline bool IsSparse(const SparseMatrix& matrix) {
  return IsSparse(static_cast<double>(matrix.nonZeros()), matrix.rows(), matrix.cols());
}

SparseMatrix SomeColumns(const SparseMatrix& matrix, Index first, Index count);

// As those for a SparseMatrix.
Matrix Multiply(const MeasurementMatrix& h, ConstMatrixRef x);
Matrix MultiplyTransposed(const MeasurementMatrix& h, ConstMatrixRef x);
Vector AbsoluteRowSums(const MeasurementMatrix& h);

// As the members of Covariance.
Matrix Project(const Covariance& q, const MeasurementMatrix& left, const MeasurementMatrix& right,
               const Context& context);
void VisitProduct(const Covariance& q, const MeasurementMatrix& right, ConstMatrixRef mix,
                  Index needed, const Covariance::TileVisitor& visit, const Context& context);

/// Columns of a product to hold at once, as operand and as result.
Index BlockColumns(Index rows, std::size_t memory_limit);

// The same two by Apply, on a block of columns at a time, for any format.
Matrix ProjectByBlocks(const Covariance& q, const MeasurementMatrix& left,
                       const MeasurementMatrix& right, const Context& context);
void VisitByBlocks(const Covariance& q, const MeasurementMatrix& right, ConstMatrixRef mix,
                   const Covariance::TileVisitor& visit, const Context& context);
/// The workspace of either.
double BlockwiseBytes(const Covariance& q, Index columns, std::size_t memory_limit);

}  // namespace hcov

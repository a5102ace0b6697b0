#include "core/operator/sparse_matrix.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

constexpr double kMostAsymmetry = 1e-10;

class SparseEntries final : public Entries {
 public:
  explicit SparseEntries(const SparseMatrix& given) {
    const SparseMatrix transposed = given.transpose();
    const SparseMatrix gaps = given - transposed;
    const Vector roots = Vector(given.diagonal()).cwiseAbs().cwiseSqrt();
    for (Index row = 0; row < gaps.rows(); ++row) {
      for (SparseMatrix::InnerIterator gap(gaps, row); gap; ++gap) {
        const double size = roots[row] * roots[gap.col()] + std::abs(given.coeff(row, gap.col()));
        if (std::abs(gap.value()) <= kMostAsymmetry * size) continue;
        FailIn("covariance", ErrorCode::kInvalidArgument,
               "{} in row {}, column {}, but {} in its mirror image; it must be symmetric",
               given.coeff(row, gap.col()), row + 1, gap.col() + 1, given.coeff(gap.col(), row));
      }
    }
    matrix_ = 0.5 * (given + transposed);
  }

  Index size() const override { return matrix_.rows(); }
  std::size_t bytes() const override { return SparseBytes(matrix_); }
  Vector Diagonal() const override { return matrix_.diagonal(); }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    RowMatrix block = RowMatrix::Zero(std::ssize(rows), std::ssize(columns));
    Indices order = AllIndices(block.cols());
    const auto column_of = [&](Index j) { return columns[j]; };
    if (!std::ranges::is_sorted(columns)) std::ranges::sort(order, {}, column_of);
    for (Index i = 0; i < block.rows(); ++i) {
      auto next = order.begin();
      for (SparseMatrix::InnerIterator entry(matrix_, rows[i]); entry; ++entry) {
        next = std::ranges::lower_bound(next, order.end(), entry.col(), {}, column_of);
        for (; next != order.end() && columns[*next] == entry.col(); ++next) {
          block(i, *next) = entry.value();
        }
      }
    }
    return block;
  }

  const SparseMatrix& matrix() const { return matrix_; }

 private:
  SparseMatrix matrix_;
};

class Sparse final : public Covariance {
 public:
  explicit Sparse(const std::shared_ptr<const SparseEntries>& entries)
      : Covariance(entries), matrix_(entries->matrix()) {}

  Method method() const override { return Method::kDense; }
  std::size_t bytes() const override { return exact().bytes(); }

 private:
  Matrix DoApply(ConstMatrixRef x, const Context& /*context*/) const override {
    return Multiply(matrix_, x);
  }

  const SparseMatrix& matrix_;
};

}  // namespace

std::shared_ptr<const Covariance> SparseCovariance(const SparseMatrix& matrix) {
  return std::make_shared<const Sparse>(std::make_shared<const SparseEntries>(matrix));
}

const SparseMatrix* SparseEntriesOf(const Covariance& covariance) {
  const auto* entries = dynamic_cast<const SparseEntries*>(&covariance.exact());
  return entries != nullptr ? &entries->matrix() : nullptr;
}

}  // namespace hcov

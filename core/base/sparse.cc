#include "hcov/detail/sparse.h"

#include <algorithm>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

constexpr Index kDenseTile = 256;

// With many vectors, BLAS on the zeros too beats skipping them.
bool WorthDensifying(const SparseMatrix& a, Index vectors) {
  return vectors >= 16 && a.nonZeros() > a.rows() * a.cols() / 8;
}

// Calls visit(column, value) for the entries of one row in columns [begin, begin + count).
template <typename Visitor>
void ForEntries(const SparseMatrix& a, Index row, Index begin, Index count, const Visitor& visit) {
  const Index* columns = a.innerIndexPtr();
  const Index* end = columns + a.outerIndexPtr()[row + 1];
  for (const Index* at = std::lower_bound(columns + a.outerIndexPtr()[row], end, begin);
       at != end && *at < begin + count; ++at) {
    visit(*at, a.valuePtr()[at - columns]);
  }
}

RowMatrix DenseTile(const SparseMatrix& a, Index row, Index rows, Index column, Index columns) {
  RowMatrix tile = RowMatrix::Zero(rows, columns);
  for (Index i = 0; i < rows; ++i) {
    ForEntries(a, row + i, column, columns,
               [&](Index j, double value) { tile(i, j - column) = value; });
  }
  return tile;
}

}  // namespace

std::size_t SparseBytes(const SparseMatrix& a) {
  return a.nonZeros() * (sizeof(double) + sizeof(Index)) + (a.rows() + 1) * sizeof(Index);
}

Matrix Multiply(const SparseMatrix& a, ConstMatrixRef x) {
  Matrix y = Matrix::Zero(a.rows(), x.cols());
  const bool dense = WorthDensifying(a, x.cols());
  ParallelPieces(a.rows(), dense ? kDenseTile / 2 : 32, [&](Index begin, Index count) {
    if (!dense) {
      y.middleRows(begin, count) = a.middleRows(begin, count) * x;
      return;
    }
    for (Index column = 0; column < a.cols(); column += kDenseTile) {
      const Index columns = std::min(kDenseTile, a.cols() - column);
      y.middleRows(begin, count).noalias() +=
          DenseTile(a, begin, count, column, columns) * x.middleRows(column, columns);
    }
  });
  return y;
}

Matrix MultiplyTransposed(const SparseMatrix& a, ConstMatrixRef x) {
  Matrix y = LargeMatrix(a.cols(), x.cols());
  const bool dense = WorthDensifying(a, x.cols());
  const Index piece = dense ? kDenseTile : std::max<Index>(a.cols() / ThreadCount() + 1, 1024);
  ParallelPieces(a.cols(), piece, [&](Index begin, Index count) {
    y.middleRows(begin, count).setZero();
    if (dense) {
      y.middleRows(begin, count).noalias() +=
          DenseTile(a, 0, a.rows(), begin, count).transpose() * x;
      return;
    }
    for (Index vector = 0; vector < x.cols(); ++vector) {
      for (Index row = 0; row < a.rows(); ++row) {
        const double factor = x(row, vector);
        if (factor == 0) continue;
        ForEntries(a, row, begin, count,
                   [&](Index j, double value) { y(j, vector) += value * factor; });
      }
    }
  });
  return y;
}

SparseMatrix StackRows(const SparseMatrix& top, const SparseMatrix& bottom) {
  SparseMatrix both(top.rows() + bottom.rows(), top.cols());
  both.resizeNonZeros(top.nonZeros() + bottom.nonZeros());
  Index row = 0;
  for (const SparseMatrix* part : {&top, &bottom}) {
    const Index filled = both.outerIndexPtr()[row];
    std::copy_n(part->innerIndexPtr(), part->nonZeros(), both.innerIndexPtr() + filled);
    std::copy_n(part->valuePtr(), part->nonZeros(), both.valuePtr() + filled);
    for (Index i = 1; i <= part->rows(); ++i) {
      both.outerIndexPtr()[++row] = filled + part->outerIndexPtr()[i];
    }
  }
  return both;
}

SparseMatrix Selection(IndexSpan rows, Index size) {
  SparseMatrix selection(std::ssize(rows), size);
  selection.resizeNonZeros(std::ssize(rows));
  for (Index i = 0; i < std::ssize(rows); ++i) {
    selection.innerIndexPtr()[i] = rows[i];
    selection.valuePtr()[i] = 1;
    selection.outerIndexPtr()[i + 1] = i + 1;
  }
  return selection;
}

SparseMatrix ScaleColumns(const SparseMatrix& a, const Vector& factors) {
  SparseMatrix scaled = a;
  for (Index i = 0; i < scaled.nonZeros(); ++i) {
    scaled.valuePtr()[i] *= factors[scaled.innerIndexPtr()[i]];
  }
  return scaled;
}

Vector AbsoluteRowSums(const SparseMatrix& a) {
  Vector sums = Vector::Zero(a.rows());
  for (Index row = 0; row < a.rows(); ++row) {
    for (SparseMatrix::InnerIterator entry(a, row); entry; ++entry) {
      sums[row] += std::abs(entry.value());
    }
  }
  return sums;
}

}  // namespace hcov

#include "core/operator/measurement_matrix.h"

#include <algorithm>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/piecewise_sum.h"
#include "core/base/symmetric.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

// Each thread gets a few pieces.
Index PieceOf(Index count) { return std::max<Index>(count / (4 * ThreadCount()) + 1, 32); }

// The product of the rows from `top` on.
Matrix MultiplyFrom(const MeasurementMatrix& h, Index top, ConstMatrixRef x) {
  const Index rows = h.rows() - top;
  if (h.sparse() != nullptr)
    return Multiply(top > 0 ? *h.Rows(top, rows).sparse() : *h.sparse(), x);
  // BLAS copies x for each piece of rows, so a wide H is cut the other way.
  if (x.cols() > 1 && h.cols() > 16 * rows) {
    return SumOverPieces(h.cols(), [&](Index first, Index count) -> Matrix {
      return h.dense()->block(top, first, rows, count) * x.middleRows(first, count);
    });
  }
  Matrix y(rows, x.cols());
  const Index piece = x.cols() > 8 ? std::min<Index>(rows / ThreadCount() + 1, 256) : PieceOf(rows);
  ParallelPieces(x.cols() > 0 ? rows : 0, piece, [&](Index first, Index count) {
    y.middleRows(first, count).noalias() = h.dense()->middleRows(top + first, count) * x;
  });
  return y;
}

// The entries of a sparse H pick rows of a block of unknowns, and those of its transpose pick rows
// of a block of data. Empty unless only the second stays in the cache, and so many vectors repay
// it.
SparseMatrix TransposeForBlocks(const MeasurementMatrix& h, Index vectors) {
  const SparseMatrix* sparse = h.sparse();
  const bool pays = sparse != nullptr && vectors >= 256 && h.cols() > 8192 &&
                    h.cols() > 2 * h.rows() && sparse->nonZeros() > 4 * h.cols() &&
                    IsSparse(*sparse);
  return pays ? SparseMatrix(sparse->transpose()) : SparseMatrix();
}

}  // namespace

Index BlockColumns(Index rows, std::size_t memory_limit) {
  const Index values = WorkspaceAllowance(Index{64} << 20, memory_limit);
  return std::clamp<Index>(values / (2 * rows), 4, rows > 30'000 ? 96 : 384);
}

MeasurementMatrix MeasurementMatrix::Rows(Index first, Index count) const {
  if (dense_)
    return MeasurementMatrix(std::make_shared<const RowMatrix>(dense_->middleRows(first, count)));
  return MeasurementMatrix(std::make_shared<const SparseMatrix>(sparse_->middleRows(first, count)));
}

MeasurementMatrix MeasurementMatrix::Columns(Index first, Index count) const {
  if (count == cols()) return *this;
  if (dense_)
    return MeasurementMatrix(std::make_shared<const RowMatrix>(dense_->middleCols(first, count)));
  const auto some = std::make_shared<SparseMatrix>();
  SomeColumns(*sparse_, first, count).swap(*some);
  return MeasurementMatrix(some);
}

SparseMatrix SomeColumns(const SparseMatrix& matrix, Index first, Index count) {
  SparseMatrix some(matrix.rows(), count);
  const Index* columns = matrix.innerIndexPtr();
  Index* starts = some.outerIndexPtr();
  Indices sources(matrix.rows());
  for (Index row = 0; row < matrix.rows(); ++row) {
    const Index* end = columns + matrix.outerIndexPtr()[row + 1];
    const Index* begin = std::lower_bound(columns + matrix.outerIndexPtr()[row], end, first);
    sources[row] = begin - columns;
    starts[row + 1] = starts[row] + (std::lower_bound(begin, end, first + count) - begin);
  }
  some.resizeNonZeros(starts[matrix.rows()]);
  ParallelPieces(matrix.rows(), 256, [&](Index top, Index height) {
    for (Index row = top; row < top + height; ++row) {
      for (Index k = starts[row], from = sources[row]; k < starts[row + 1]; ++k, ++from) {
        some.innerIndexPtr()[k] = columns[from] - first;
        some.valuePtr()[k] = matrix.valuePtr()[from];
      }
    }
  });
  return some;
}

bool MeasurementMatrix::Equals(const SparseMatrix& other) const {
  bool equal = other.rows() == rows() && other.cols() == cols();
  for (Index row = 0; equal && row < rows(); ++row) {
    SparseMatrix::InnerIterator entry(other, row);
    ForEachIn(row, [&](Index column, double value) {
      equal = equal && entry && entry.col() == column && entry.value() == value;
      if (equal) ++entry;
    });
    equal = equal && !entry;
  }
  return equal;
}

Matrix Multiply(const MeasurementMatrix& h, ConstMatrixRef x) { return MultiplyFrom(h, 0, x); }

Matrix MultiplyTransposed(const MeasurementMatrix& h, ConstMatrixRef x) {
  if (h.sparse() != nullptr) return MultiplyTransposed(*h.sparse(), x);
  Matrix y = LargeMatrix(h.cols(), x.cols());
  ParallelPieces(x.cols() > 0 ? h.cols() : 0, PieceOf(h.cols()), [&](Index first, Index count) {
    y.middleRows(first, count).noalias() = h.dense()->middleCols(first, count).transpose() * x;
  });
  return y;
}

Vector AbsoluteRowSums(const MeasurementMatrix& h) {
  if (h.sparse() != nullptr) return AbsoluteRowSums(*h.sparse());
  Vector sums(h.rows());
  ParallelPieces(h.rows(), PieceOf(h.rows()), [&](Index first, Index count) {
    for (Index row = first; row < first + count; ++row) sums[row] = h.dense()->row(row).lpNorm<1>();
  });
  return sums;
}

// The operand of fewer rows is the one to meet Q.
Matrix Project(const Covariance& q, const MeasurementMatrix& left, const MeasurementMatrix& right,
               const Context& context) {
  if (left.sparse() != nullptr && right.sparse() != nullptr) {
    return q.Project(*left.sparse(), *right.sparse(), context);
  }
  if (right.rows() <= left.rows()) return ProjectByBlocks(q, left, right, context);
  return ProjectByBlocks(q, right, left, context)
      .transpose();  // NOLINT(*-suspicious-call-argument)
}

void VisitProduct(const Covariance& q, const MeasurementMatrix& right, ConstMatrixRef mix,
                  Index needed, const Covariance::TileVisitor& visit, const Context& context) {
  if (right.sparse() != nullptr) {
    q.VisitProduct(*right.sparse(), mix, needed, visit, context);
  } else {
    VisitByBlocks(q, right, mix, visit, context);
  }
}

Matrix ProjectByBlocks(const Covariance& q, const MeasurementMatrix& left,
                       const MeasurementMatrix& right, const Context& context) {
  Matrix product = LargeMatrix(left.rows(), right.rows());
  const bool is_symmetric = left.sparse() == right.sparse() && left.dense() == right.dense();
  const Index width = BlockColumns(q.size(), context.memory_limit);
  const SparseMatrix transposed = TransposeForBlocks(left, right.rows());
  for (Index first = 0; first < right.rows(); first += width) {
    context.Report("projecting", static_cast<double>(first) / static_cast<double>(right.rows()));
    const Index count = std::min(width, right.rows() - first);
    Matrix columns;
    if (right.dense() != nullptr) {
      columns = q.ApplyUnchecked(right.dense()->middleRows(first, count).transpose(), context);
    } else {
      columns = LargeMatrix(q.size(), count);
      ParallelFor(count, [&](Index j) {
        columns.col(j).setZero();
        right.ForEachIn(first + j, [&](Index i, double value) { columns(i, j) = value; });
      });
      columns = q.ApplyUnchecked(columns, context);
    }
    const Index top = is_symmetric && transposed.rows() == 0 ? first : 0;
    product.block(top, first, left.rows() - top, count) =
        transposed.rows() > 0 ? MultiplyTransposed(transposed, columns)
                              : MultiplyFrom(left, top, columns);
  }
  if (is_symmetric) MirrorLower(product);
  return product;
}

void VisitByBlocks(const Covariance& q, const MeasurementMatrix& right, ConstMatrixRef mix,
                   const Covariance::TileVisitor& visit, const Context& context) {
  const Indices rows = AllIndices(q.size());
  const Index width = BlockColumns(q.size(), context.memory_limit);
  const SparseMatrix transposed = TransposeForBlocks(right, mix.cols());
  for (Index first = 0; first < mix.cols(); first += width) {
    context.Report("multiplying", static_cast<double>(first) / static_cast<double>(mix.cols()));
    const Index count = std::min(width, mix.cols() - first);
    const auto part = mix.middleCols(first, count);
    const Matrix block = q.ApplyUnchecked(
        transposed.rows() > 0 ? Multiply(transposed, part) : MultiplyTransposed(right, part),
        context);
    ParallelPieces(q.size(), 120, [&](Index begin, Index piece) {
      // The block's columns may all compete for one set of the cache.
      const Matrix tile = block.middleRows(begin, piece);
      visit(IndexSpan(rows).subspan(begin, piece), first, RowMatrix(tile));
    });
  }
}

double BlockwiseBytes(const Covariance& q, Index columns, std::size_t memory_limit) {
  const Index width = std::min(columns, BlockColumns(q.size(), memory_limit));
  return 16 * static_cast<double>(width * q.size()) + q.WorkspaceBytes(width, memory_limit);
}

}  // namespace hcov

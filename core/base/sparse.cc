#include "hcov/detail/sparse.h"

#include <algorithm>
#include <limits>
#include <optional>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

constexpr Index kDenseTile = 256;
constexpr Index kSideBySide = 32;
// Columns may all compete for one set of the cache, so each of their lines is read at one go.
constexpr Index kLineValues = 16;

// With many vectors, BLAS on the zeros too beats skipping them.
bool WorthDensifying(const SparseMatrix& a, Index vectors) {
  return vectors >= 16 && a.nonZeros() > a.rows() * a.cols() / 8;
}

// Where the entries of one row in columns [begin, begin + count) begin and end.
std::pair<Index, Index> RangeOf(const SparseMatrix& a, Index row, Index begin, Index count) {
  const Index* columns = a.innerIndexPtr();
  const Index* first = columns + a.outerIndexPtr()[row];
  const Index* end = columns + a.outerIndexPtr()[row + 1];
  if (begin > 0) first = std::lower_bound(first, end, begin);
  if (begin + count < a.cols()) end = std::lower_bound(first, end, begin + count);
  return {first - columns, end - columns};
}

// Calls visit(column, value) for those.
template <typename Visitor>
void ForEntries(const SparseMatrix& a, Index row, Index begin, Index count, const Visitor& visit) {
  const Index* columns = a.innerIndexPtr();
  const double* values = a.valuePtr();
  const auto [first, end] = RangeOf(a, row, begin, count);
  for (Index k = first; k < end; ++k) visit(columns[k], values[k]);
}

// Nothing if it is all zero.
std::optional<RowMatrix> DenseTile(const SparseMatrix& a, Index row, Index rows, Index column,
                                   Index columns) {
  std::optional<RowMatrix> tile;
  for (Index i = 0; i < rows; ++i) {
    ForEntries(a, row + i, column, columns, [&](Index j, double value) {
      if (!tile) tile = RowMatrix::Zero(rows, columns);
      (*tile)(i, j - column) = value;
    });
  }
  return tile;
}

// Several vectors side by side, so that one pass over the entries serves them all.
void Interleave(ConstMatrixRef x, Eigen::Ref<RowMatrix> rows) {
  for (Index first = 0; first < x.rows(); first += kLineValues) {
    const Index count = std::min(kLineValues, x.rows() - first);
    for (Index j = 0; j < x.cols(); ++j) {
      for (Index i = first; i < first + count; ++i) rows(i, j) = x(i, j);
    }
  }
  rows.rightCols(rows.cols() - x.cols()).setZero();
}

// The entries of a row in some range of columns, as the small products take them.
struct RowPart {
  void Take(const SparseMatrix& a, Index row, Index begin, Index count) {
    const auto [first, end] = RangeOf(a, row, begin, count);
    size = end - first;
    values = a.valuePtr() + first;
    columns.assign(a.innerIndexPtr() + first, a.innerIndexPtr() + end);
  }

  Index size = 0;
  const double* values = nullptr;
  std::vector<std::int32_t> columns;
};

void MultiplySideBySide(const SparseMatrix& a, ConstMatrixRef x, MatrixRef y) {
  const Index width = RoundUp(x.cols(), kRowUnit);
  auto rows = LargeMatrix<RowMatrix>(x.rows(), width);
  ParallelPieces(x.rows(), kDenseTile, [&](Index begin, Index count) {
    Interleave(x.middleRows(begin, count), rows.middleRows(begin, count));
  });
  ParallelPieces(a.rows(), kDenseTile / 4, [&](Index begin, Index count) {
    RowMatrix sums = RowMatrix::Zero(count, width);
    RowPart part;
    for (Index i = 0; i < count; ++i) {
      part.Take(a, begin + i, 0, a.cols());
      MultiplyRows(1, part.size, width, {part.values, 0, 1},
                   {rows.data(), width, part.columns.data()}, {&sums(i, 0), 0}, Into::kAdd);
    }
    y.middleRows(begin, count) = sums.leftCols(x.cols());
  });
}

// Sums over ranges of rows, each into a copy of the result, as far as those cost less than the
// entries; then over ranges of columns. `add` takes the rows, the columns and their sums.
template <typename Add>
RowMatrix SumByParts(const SparseMatrix& a, Index width, const Add& add) {
  const Index parts =
      std::clamp<Index>(a.nonZeros() / (6 * a.cols() + 1) / 2 * 2, 1, width > 1 ? 2 : 8);
  const Index strips =
      parts >= ThreadCount() ? 1 : std::clamp<Index>(a.cols() / 1024, 1, ThreadCount() / parts);
  std::vector<RowMatrix> sums(parts);
  for (RowMatrix& sum : sums) sum = LargeMatrix<RowMatrix>(a.cols(), width);
  ParallelFor(parts * strips, [&](Index task) {
    const Index part = task / strips;
    const Index begin = a.cols() * (task % strips) / strips;
    const Index count = a.cols() * (task % strips + 1) / strips - begin;
    sums[part].middleRows(begin, count).setZero();
    add(a.rows() * part / parts, a.rows() * (part + 1) / parts, begin, count, sums[part].data());
  });
  for (Index part = 1; part < parts; ++part) sums[0] += sums[part];
  return std::move(sums[0]);
}

Vector MultiplyTransposedByOne(const SparseMatrix& a, ConstVectorRef x) {
  return SumByParts(a, 1, [&](Index first, Index end, Index begin, Index count, double* sums) {
    for (Index row = first; row < end; ++row) {
      const double factor = x[row];
      if (factor != 0)
        ForEntries(a, row, begin, count, [&](Index j, double value) { sums[j] += value * factor; });
    }
  });
}

void MultiplyTransposedSideBySide(const SparseMatrix& a, ConstMatrixRef x, MatrixRef y) {
  const Index width = RoundUp(x.cols(), kRowUnit);
  const RowMatrix all =
      SumByParts(a, width, [&](Index first, Index end, Index begin, Index count, double* sums) {
        RowPart part;
        RowMatrix rows(kDenseTile, width);
        for (Index top = first; top < end; top += kDenseTile) {
          const Index height = std::min(kDenseTile, end - top);
          Interleave(x.middleRows(top, height), rows.topRows(height));
          for (Index i = 0; i < height; ++i) {
            if (rows.row(i).isZero(0)) continue;
            part.Take(a, top + i, begin, count);
            MultiplyRows(part.size, 1, width, {part.values, 1, 0}, {&rows(i, 0), 0},
                         {sums, width, part.columns.data()}, Into::kAdd);
          }
        }
      });
  ParallelPieces(a.cols(), kDenseTile, [&](Index first, Index count) {
    y.middleRows(first, count) = all.block(first, 0, count, x.cols());
  });
}

// Whether the entries are so many that it pays to copy the vectors.
bool WorthInterleaving(const SparseMatrix& a, Index vectors) {
  return vectors > 1 && a.nonZeros() > 2 * (a.rows() + a.cols()) &&
         a.cols() <= std::numeric_limits<std::int32_t>::max();
}

}  // namespace

std::size_t SparseBytes(const SparseMatrix& a) {
  return a.nonZeros() * (sizeof(double) + sizeof(Index)) + (a.rows() + 1) * sizeof(Index);
}

Matrix Multiply(const SparseMatrix& a, ConstMatrixRef x) {
  Matrix y = LargeMatrix(a.rows(), x.cols());
  if (WorthDensifying(a, x.cols())) {
    ParallelPieces(a.rows(), kDenseTile / 2, [&](Index begin, Index count) {
      y.middleRows(begin, count).setZero();
      for (Index column = 0; column < a.cols(); column += kDenseTile) {
        const Index columns = std::min(kDenseTile, a.cols() - column);
        if (const auto tile = DenseTile(a, begin, count, column, columns)) {
          y.middleRows(begin, count).noalias() += *tile * x.middleRows(column, columns);
        }
      }
    });
  } else if (WorthInterleaving(a, x.cols())) {
    for (Index first = 0; first < x.cols(); first += kSideBySide) {
      const Index count = std::min(kSideBySide, x.cols() - first);
      MultiplySideBySide(a, x.middleCols(first, count), y.middleCols(first, count));
    }
  } else {
    ParallelPieces(a.rows(), 32, [&](Index begin, Index count) {
      y.middleRows(begin, count) = a.middleRows(begin, count) * x;
    });
  }
  return y;
}

Matrix MultiplyTransposed(const SparseMatrix& a, ConstMatrixRef x) {
  Matrix y = LargeMatrix(a.cols(), x.cols());
  if (WorthDensifying(a, x.cols())) {
    ParallelPieces(a.cols(), kDenseTile, [&](Index begin, Index count) {
      y.middleRows(begin, count).setZero();
      for (Index row = 0; row < a.rows(); row += kDenseTile) {
        const Index rows = std::min(kDenseTile, a.rows() - row);
        if (const auto tile = DenseTile(a, row, rows, begin, count)) {
          y.middleRows(begin, count).noalias() += tile->transpose() * x.middleRows(row, rows);
        }
      }
    });
  } else if (WorthInterleaving(a, x.cols())) {
    for (Index first = 0; first < x.cols(); first += kSideBySide) {
      const Index count = std::min(kSideBySide, x.cols() - first);
      MultiplyTransposedSideBySide(a, x.middleCols(first, count), y.middleCols(first, count));
    }
  } else {
    for (Index j = 0; j < x.cols(); ++j) y.col(j) = MultiplyTransposedByOne(a, x.col(j));
  }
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

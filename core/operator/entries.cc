#include "core/operator/entries.h"

#include <algorithm>
#include <cmath>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/kernel/same_place.h"

namespace hcov {
namespace {

Matrix RowsOf(const Matrix& points, IndexSpan rows) {
  Matrix chosen(std::ssize(rows), points.cols());
  for (Index a = 0; a < points.cols(); ++a) {
    for (Index i = 0; i < chosen.rows(); ++i) chosen(i, a) = points(rows[i], a);
  }
  return chosen;
}

}  // namespace

Vector Entries::Scales() const {
  Vector scales = Diagonal();
  if ((scales.array() == scales[0]).all()) {
    scales.setOnes();
  } else {
    scales = scales.cwiseAbs().cwiseSqrt();
    scales /= scales.maxCoeff();
  }
  return scales;
}

Matrix Entries::MultiplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const {
  Indices columns = AllIndices(size());
  const auto is_zero = [&](Index i) { return x.row(i).isZero(0); };
  if (2 * std::ranges::count_if(columns, is_zero) < size()) {
    return MultiplyBlock(rows, columns, x, context);
  }
  std::erase_if(columns, is_zero);
  return MultiplyBlock(rows, columns, Matrix(x(columns, Eigen::all)), context);
}

Matrix Entries::MultiplyBlock(IndexSpan rows, IndexSpan columns, ConstMatrixRef x,
                              const Context& context) const {
  constexpr Index kTileRows = 64;
  constexpr Index kTileColumns = 232;  // Rows 4 KiB apart would evict each other from cache.
  // With few rows, the columns are shared out too. The parts are summed in a fixed order.
  const Index row_tiles = (std::ssize(rows) + kTileRows - 1) / kTileRows;
  const Index parts = std::clamp<Index>(64 / std::max<Index>(row_tiles, 1), 1, x.rows() / 4096 + 1);
  std::vector<Matrix> sums(parts, Matrix::Zero(std::ssize(rows), x.cols()));
  ParallelFor(parts * row_tiles, [&](Index task) {
    const Index part = task % parts;
    const Index first = task / parts * kTileRows;
    const Index count = std::min(kTileRows, std::ssize(rows) - first);
    const Index end = x.rows() * (part + 1) / parts;
    for (Index column = x.rows() * part / parts; column < end; column += kTileColumns) {
      context.ThrowIfCancelled();
      const Index width = std::min(kTileColumns, end - column);
      sums[part].middleRows(first, count).noalias() +=
          Block(rows.subspan(first, count), columns.subspan(column, width)) *
          x.middleRows(column, width);
    }
  });
  for (Index part = 1; part < parts; ++part) sums[0] += sums[part];
  return std::move(sums[0]);
}

Matrix Entries::Whole(const Context& context) const {
  Matrix matrix = LargeMatrix(size(), size());
  const Indices all = AllIndices(size());
  ParallelPieces(size(), 16, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    matrix.middleCols(begin, count) = Block(IndexSpan(all).subspan(begin, count), all).transpose();
  });
  return matrix;
}

double Entries::TypicalRowNorm() const {
  Random random(4);
  const Indices columns = SpreadSample(size(), 4096, random);
  std::vector<double> norms;
  for (const Index row : SpreadSample(size(), 33, random)) {
    // The diagonal may be all there is, so it is counted exactly once.
    Indices others = columns;
    std::erase(others, row);
    const IndexSpan own(&row, 1);
    const RowMatrix sample = Block(own, others);
    const double mean = others.empty() ? 0 : sample.mean();
    const double stands_for =
        static_cast<double>(size() - 1) / static_cast<double>(std::max<Index>(sample.size(), 1));
    norms.push_back(std::hypot(std::sqrt(stands_for) * (sample.array() - mean).matrix().norm(),
                               Block(own, own)(0, 0) - mean));
  }
  // The median, since a few rows far larger than the rest must not excuse errors in the others.
  const auto middle = norms.begin() + std::ssize(norms) / 2;
  std::nth_element(norms.begin(), middle, norms.end());
  return *middle;
}

KernelEntries::KernelEntries(const Points& points, const Kernel& kernel)
    : evaluator_(kernel, points),
      exact_(evaluator_.is_exact() ? evaluator_ : KernelEvaluator::Exact(kernel, points)) {
  const std::optional<Points> merged = MergeSamePlaces(points, kernel);
  const Points& placed = merged ? *merged : points;
  frame_points_ = evaluator_.ToFrame(placed);
  if (!evaluator_.is_exact()) exact_points_ = exact_.ToFrame(placed);
}

RowMatrix KernelEntries::Block(IndexSpan rows, IndexSpan columns) const {
  const Matrix& points = exact_points_.size() > 0 ? exact_points_ : frame_points_;
  return exact_.Block(RowsOf(points, rows), RowsOf(points, columns));
}

Vector KernelEntries::Diagonal() const { return Vector::Constant(size(), evaluator_.AtZero()); }

}  // namespace hcov

#include "core/inference/kriging/cross_entries.h"

#include <algorithm>
#include <atomic>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/build.h"

namespace hcov {

CrossEntries::CrossEntries(const Points& target_points, const Points& site_points, Vector scale,
                           const Kernel& kernel)
    : evaluator(kernel, site_points), site_scale(std::move(scale)) {
  Require(site_points.dimension() == target_points.dimension(),
          "sites: {} coordinates; they must have as many as the targets, {}",
          site_points.dimension(), target_points.dimension());
  Require(site_points.system() == target_points.system(),
          "sites: another coordinate system; they must have that of the targets");
  if (site_scale.size() == 0) site_scale.setOnes(site_points.size());
  CheckScale(site_scale, site_points.size());
  targets = evaluator.ToFrame(target_points.positions());
  sites = evaluator.ToFrame(site_points.positions());
}

RowMatrix CrossEntries::Rows(IndexSpan rows) const {
  const Matrix chosen = targets(rows, Eigen::all);
  auto block = LargeMatrix<RowMatrix>(chosen.rows(), sites.rows());
  evaluator.Fill(chosen, sites, block.data(), block.cols());
  block.array().rowwise() *= site_scale.transpose().array();
  return block;
}

Matrix SumDirectly(const KernelEvaluator& evaluator, PointView rows, PointView columns,
                   ConstMatrixRef weights, const Context& context) {
  constexpr Index kBlockRows = 64;
  constexpr Index kBlockColumns = 232;  // Rows 4 KiB apart would evict each other from cache.
  Matrix sums = LargeMatrix(rows.size, weights.cols());
  std::atomic<Index> done = 0;
  ParallelPieces(rows.size, kBlockRows, [&](Index begin, Index count) {
    context.Report("multiplying",
                   static_cast<double>(done.fetch_add(count)) / static_cast<double>(rows.size));
    RowMatrix block(count, kBlockColumns);
    Matrix sum = Matrix::Zero(count, weights.cols());
    for (Index first = 0; first < columns.size; first += kBlockColumns) {
      context.ThrowIfCancelled();
      const Index width = std::min(kBlockColumns, columns.size - first);
      evaluator.Fill(rows.Slice(begin, count), columns.Slice(first, width), block.data(),
                     kBlockColumns);
      sum.noalias() += block.leftCols(width) * weights.middleRows(first, width);
    }
    sums.middleRows(begin, count) = sum;
  });
  return sums;
}

}  // namespace hcov

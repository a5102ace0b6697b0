#include "core/posterior/kriging/cross_entries.h"

#include <algorithm>
#include <atomic>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/build.h"
#include "core/operator/entries.h"

namespace hcov {

CrossEntries::Framed::Framed(KernelEvaluator kernel, const Points& target_points,
                             const Points& site_points)
    : evaluator(std::move(kernel)) {
  RequireIn("sites", site_points.dimension() == target_points.dimension(),
            "{} coordinates; they must have as many as the targets, {}", site_points.dimension(),
            target_points.dimension());
  RequireIn("sites", site_points.system() == target_points.system(),
            "another coordinate system; they must have that of the targets");
  targets = evaluator.ToFrame(target_points);
  sites = evaluator.ToFrame(site_points);
}

CrossEntries::CrossEntries(const Points& target_points, const Points& site_points, Vector scale,
                           const Kernel& kernel)
    : round(KernelEvaluator(kernel, site_points), target_points, site_points),
      site_scale(std::move(scale)) {
  if (!round.evaluator.is_exact()) {
    unrounded.emplace(KernelEvaluator::Exact(kernel, site_points), target_points, site_points);
  }
  if (site_scale.size() == 0) site_scale.setOnes(site_points.size());
  CheckScale(site_scale, site_points.size());
}

RowMatrix CrossEntries::Rows(IndexSpan rows) const {
  const Matrix chosen = exact().targets(rows, Eigen::all);
  auto block = LargeMatrix<RowMatrix>(chosen.rows(), site_scale.size());
  exact().evaluator.Fill(chosen, exact().sites, block.data(), block.cols());
  block.array().rowwise() *= site_scale.transpose().array();
  return block;
}

Matrix CrossEntries::SumDirectly(IndexSpan chosen, ConstMatrixRef weights,
                                 const Context& context) const {
  const KernelEvaluator& evaluator = exact().evaluator;
  const Matrix targets = exact().targets(chosen, Eigen::all);
  const PointView rows = targets;
  const PointView columns = exact().sites;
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

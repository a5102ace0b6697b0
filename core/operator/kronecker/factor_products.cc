#include "core/operator/kronecker/factor_products.h"

#include <algorithm>

#include "core/base/parallel.h"
#include "core/operator/entries.h"
#include "core/operator/footprint.h"

namespace hcov::kronecker {
namespace {

constexpr double kEntryCost = 4;
constexpr double kFastProductCostPerPoint = 60;
constexpr Index kWidestBand = 4096;

}  // namespace

Context Quiet(const Context& context, double share) {
  const auto limit = static_cast<std::size_t>(share * static_cast<double>(context.memory_limit));
  return {.is_cancelled = context.is_cancelled,
          .memory_limit = context.memory_limit == 0 ? 0 : std::max<std::size_t>(limit, 1)};
}

double ApplyCost(const Covariance& factor) {
  const auto size = static_cast<double>(factor.size());
  return size *
         (factor.method() == Method::kDense ? size / (2 * kLanes) : kFastProductCostPerPoint);
}

Index ApplyWidth(const Covariance& factor, Index values) {
  return std::max<Index>(values / (4 * factor.size()), 1);
}

Matrix FactorBlock(const Covariance& factor, IndexSpan rows, IndexSpan columns,
                   const Context& context) {
  // By symmetry, and row-major.
  if (IsExact(factor.method())) return factor.exact().Block(columns, rows).transpose();
  Matrix units = Matrix::Zero(factor.size(), std::ssize(columns));
  for (Index j = 0; j < units.cols(); ++j) units(columns[j], j) = 1;
  return factor.Apply(units, context)(rows, Eigen::all);
}

double FactorBlockCost(const Covariance& factor, Index rows, Index columns) {
  return static_cast<double>(columns) *
         (IsExact(factor.method()) ? kEntryCost * static_cast<double>(rows) : ApplyCost(factor));
}

Matrix MultiplyLists(const Covariance& factor, const Lists& lists, IndexSpan which,
                     IndexSpan points, const Context& context) {
  Matrix columns = LargeMatrix(factor.size(), std::ssize(which));
  columns.setZero();
  for (Index j = 0; j < columns.cols(); ++j) {
    for (Index at = lists.starts[which[j]]; at < lists.starts[which[j] + 1]; ++at) {
      columns(points[lists.index[at]], j) = lists.values[at];
    }
  }
  return factor.Apply(columns, context);
}

Index Strips::BandWidth(Index sources, Index values) {
  return std::clamp(values / sources / kLanes * kLanes, kLanes, kWidestBand);
}

Strips::Strips(const Covariance& space, IndexSpan sources, IndexSpan targets,
               const Context& context)
    : sources_(std::ssize(sources)), values_(sources_ * RoundUp(std::ssize(targets), kLanes)) {
  const Context each = Quiet(context, 1.0 / ThreadCount());
  const Index most = ApplyWidth(space, WorkspaceAllowance(kWorkspaceValues / 8, each.memory_limit));
  const Index piece = std::clamp<Index>(most / kLanes, 1, 4) * kLanes;
  ParallelPieces(std::ssize(targets), piece, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    const Matrix block = FactorBlock(space, sources, targets.subspan(begin, count), each);
    for (Index first = 0; first < count; first += kLanes) {
      Eigen::Map<LaneTable> strip(values_.data() + (begin + first) * sources_, sources_, kLanes);
      const Index width = std::min(kLanes, count - first);
      strip.leftCols(width) = block.middleCols(first, width);
      strip.rightCols(kLanes - width).setZero();
    }
  });
}

}  // namespace hcov::kronecker

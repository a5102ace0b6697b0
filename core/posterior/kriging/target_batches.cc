#include "core/posterior/kriging/target_batches.h"

#include <algorithm>

namespace hcov {
namespace {

// Each batch repeats some work on the sites, so it is no smaller than they are.
Index BatchSize(Index targets, Index sites, std::size_t memory_limit) {
  constexpr std::size_t kBytesPerTarget = 1024;
  constexpr Index kSmallest = 16'384;
  if (memory_limit == 0) return targets;
  const Index most =
      std::max({static_cast<Index>(memory_limit / kBytesPerTarget), sites, kSmallest});
  const Index batches = (targets + most - 1) / most;
  return (targets + batches - 1) / batches;
}

}  // namespace

CrossCovariance TargetBatches::For(const Points& targets, Vector scale) const {
  return {targets, *problem_.sites.points, problem_.sites.scale, *problem_.sites.kernel,
          std::move(scale)};
}

void TargetBatches::ForEach(
    const std::function<void(Index first, const CrossCovariance&, const Context&)>& work,
    const Context& context) const {
  const Points& all = targets_;
  const Index batch = BatchSize(all.size(), problem_.site_count(), context.memory_limit);
  if (batch == all.size()) {
    work(0, For(all, scale_), context);
    return;
  }
  for (Index first = 0; first < all.size(); first += batch) {
    const Index count = std::min(batch, all.size() - first);
    Context part = context;
    part.on_progress = [&](std::string_view stage, double fraction) {
      context.Report(stage, (static_cast<double>(first) + fraction * static_cast<double>(count)) /
                                static_cast<double>(all.size()));
    };
    const Points some = all.Some(Consecutive(first, count));
    work(first, For(some, scale_.size() > 0 ? Vector(scale_.segment(first, count)) : Vector()),
         part);
  }
}

RowMatrix TargetBatches::Rows(const Indices& targets) const {
  const Points some = targets_.Some(targets);
  return For(some, {}).Rows(AllIndices(some.size()));
}

CrossCovariance::Product TargetBatches::Apply(ConstMatrixRef weights, const Vector& allowed_errors,
                                              const Context& context) const {
  CrossCovariance::Product whole = {Matrix(targets_.size(), weights.cols()),
                                    Vector::Zero(weights.cols())};
  const auto multiply = [&](Index first, const CrossCovariance& cross, const Context& part) {
    const CrossCovariance::Product product = cross.Apply(weights, allowed_errors, part);
    whole.values.middleRows(first, product.values.rows()) = product.values;
    whole.errors = whole.errors.cwiseMax(product.errors);
  };
  ForEach(multiply, context);
  return whole;
}

Vector TargetBatches::QuadraticForms(const Factorization& factor, double allowed_error,
                                     const Context& context) const {
  Vector whole(targets_.size());
  const auto sweep = [&](Index first, const CrossCovariance& cross, const Context& part) {
    const Vector forms = cross.QuadraticForms(factor, allowed_error, part);
    whole.segment(first, forms.size()) = forms;
  };
  ForEach(sweep, context);
  return whole;
}

double TargetBatches::WorkspaceBytes(Index targets, Index sites, Index columns,
                                     std::size_t memory_limit) {
  const Index batch = BatchSize(targets, sites, memory_limit);
  // The batch's points and its share of the result.
  return 8 * static_cast<double>(batch) * static_cast<double>(5 + columns) +
         CrossCovariance::WorkspaceBytes(batch, sites, columns, memory_limit);
}

}  // namespace hcov

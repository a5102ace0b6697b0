#include "core/model/prior_costs.h"

#include <algorithm>
#include <cmath>

#include "core/plan/thresholds.h"

namespace hcov {
namespace {

constexpr int kMostDenseProducts = 16;

Layout LayoutOf(const PriorSource& prior) {
  return prior.resources().Remember(MakeKey("layout", prior.source_key()), [&] {
    return Layout(*prior.GetPoints().value, prior.model().field()->kernel);
  });
}

OperatorCost CostOfFactor(const PriorSource& prior, Method method, double tolerance) {
  if (prior.model().field()) return CostOfOperator(LayoutOf(prior), method, tolerance);
  const auto* sparse = std::get_if<SparseArray>(&prior.model().source);
  const double entries = sparse != nullptr ? static_cast<double>(sparse->entries())
                                           : std::pow(static_cast<double>(prior.model().size()), 2);
  return {{300 * entries, 16 * entries}, 30 * entries, 2 * entries};
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): a leaf has no parts.
OperatorCost CostOfPrior(const PriorParts& prior, double tolerance) {
  if (prior.model().parts()) {
    OperatorCost sum;
    for (const PriorParts::Leaf& leaf : prior.Leaves()) {
      const OperatorCost own = CostOfPrior(*leaf.prior, tolerance);
      sum = {sum.build + own.build, sum.pass_flops + own.pass_flops,
             sum.column_flops + own.column_flops};
    }
    return sum;
  }
  if (prior.model().field() && prior.model().field()->zone) {
    return CostOfPrior(
        PriorParts(PriorSource(prior.resources(), prior.pieces().front().prior), 0, prior.method()),
        tolerance);
  }
  const SpaceTime* factors = prior.model().factors();
  if (factors == nullptr) return CostOfFactor(prior, prior.method(), tolerance);
  OperatorCost cost =
      CostOfFactor(PriorSource(prior.resources(), *factors->space), prior.method(), tolerance);
  const auto times = static_cast<double>(factors->time->size());
  const auto size = static_cast<double>(prior.model().size());
  cost.column_flops = times * cost.column_flops + size * std::min(300 + 2 * times, 2000.0);
  cost.build.bytes += 160 * size;
  return cost;
}

Prior ForFewProducts(Resources& resources, Prior model, Index columns) {
  if (model.method != Method::kAuto || !model.field() || model.size() > kLargestPlannedDense)
    return model;
  const PriorParts parts(resources, model, 0);
  if (parts.is_exact() || parts.IsAtHand(parts.ChooseDecade(model.tolerance))) return model;
  const auto product = [&](const OperatorCost& cost) {
    return cost.Products(1, static_cast<double>(columns));
  };
  const OperatorCost compressed = CostOfPrior(parts, model.tolerance);
  const OperatorCost dense = CostOfFactor(parts, Method::kDense, model.tolerance);
  double spent = dense.build.flops + kNegligibleFlops;
  // An entry of the cache stands for each product so far.
  for (int count = 0; count < kMostDenseProducts; ++count) {
    spent += product(dense) - product(compressed);
    if (spent > compressed.build.flops) break;
    const Key key = MakeKey("dense product", parts.source_key(), count);
    if (resources.Has(key, Resources::Place::kMemory)) continue;
    if (!resources.explains()) resources.CheckOnce(key, [] {});
    model.method = Method::kDense;
    break;
  }
  return model;
}

}  // namespace hcov

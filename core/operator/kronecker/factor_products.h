#pragma once

#include "core/base/memory.h"
#include "core/operator/kronecker/lists.h"
#include "hcov/detail/covariance.h"

// Products with one factor. They have the entries that its Apply has, errors included, so that
// probes of a projection tell the error of every other product too.

namespace hcov::kronecker {

/// The values of workspace that a product with sparse rows would like, and one with columns.
inline constexpr Index kWorkspaceValues = Index{96} << 20;
inline constexpr Index kApplyValues = Index{32} << 20;

/// The context for `share` of the memory, without progress.
Context Quiet(const Context& context, double share = 1);

/// Costs are counted in entries of SumLists. This is that of Apply, for one column among many.
double ApplyCost(const Covariance& factor);

/// The columns to give Apply at once, within this many values of workspace.
Index ApplyWidth(const Covariance& factor, Index values);

Matrix FactorBlock(const Covariance& factor, IndexSpan rows, IndexSpan columns,
                   const Context& context);
double FactorBlockCost(const Covariance& factor, Index rows, Index columns);

/// The factor times each of the chosen lists, whose indices are places in `points`.
Matrix MultiplyLists(const Covariance& factor, const Lists& lists, IndexSpan which,
                     IndexSpan points, const Context& context);

/// E(sources, targets) in strips of kLanes targets, each a table for SumLists that stays in cache.
class Strips {
 public:
  /// The targets to take at once, within this many values.
  static Index BandWidth(Index sources, Index values);

  Strips(const Covariance& space, IndexSpan sources, IndexSpan targets, const Context& context);

  Index size() const { return values_.size() / (sources_ * kLanes); }
  const double* operator[](Index strip) const { return values_.data() + strip * sources_ * kLanes; }

 private:
  Index sources_;
  Buffer<double> values_;
};

}  // namespace hcov::kronecker

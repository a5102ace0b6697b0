#pragma once

#include <memory>

#include "core/base/archive.h"
#include "core/kalman/filter.h"
#include "core/kalman/walk_basis.h"

// The filter for F = I. While H is its own, the state is in the span of Q Hᵀ and has the order of
// the observations; from the first step with another H, it is a Downdate.

namespace hcov {

struct WalkModel {
  std::shared_ptr<const WalkBasis> basis;
  Vector prior_mean = {};  ///< s₀; empty stands for zero.
  double tolerance = 1e-4;
  /// Saved with the state, to say which operator to load it with.
  double operator_tolerance = 0;
  /// For the same H and R, with the initial covariance C in place of Q. Null for none.
  std::shared_ptr<const WalkBasis> initial = nullptr;
  Vector forcing = {};  ///< Empty stands for zero.
  bool is_kept = true;  ///< Whether its states may be saved.
  /// It never takes the diagonal form. A smoother needs one form throughout.
  bool is_coupled = false;
  bool has_variance = true;  ///< If not, the coupled form is spared half of its work.

  /// Q is source 0, and C source 1. Weights have a block of rows for each.
  Index sources() const { return initial ? 2 : 1; }
  const WalkBasis& source(Index j) const { return j == 0 ? *basis : *initial; }
  template <typename Weights>
  auto BlockOf(const Weights& weights, Index j) const {
    return weights.middleRows(j * basis->size(), basis->size());
  }
  /// [Q Hᵀ, C Hᵀ] weights, and H times that.
  Matrix Fields(ConstMatrixRef weights, const Context& context) const;
  Matrix Seen(ConstMatrixRef weights, const Context& context = {}) const;
  /// The diagonal of a Q + C, and the same for totals.
  Vector PriorVariance(double scale) const;
  Vector PriorVariance(double scale, Totalling& totalling, const Context& context) const;
  /// The relative error of the worse operator.
  double OperatorError() const;
};

/// The state at step 0, with the covariance `initial_scale` times Q, plus C.
std::shared_ptr<const Filter> StartWalk(WalkModel model, double initial_scale);

/// The start of what Filter::Save wrote.
struct WalkHeader {
  std::uint32_t version = 0;
  double operator_tolerance = 0;
};
WalkHeader ReadWalkHeader(Reader& reader);
/// Reads the rest. The basis may come from another build of Q.
std::shared_ptr<const Filter> LoadWalk(Reader& reader, const WalkHeader& header, WalkModel model);

/// About the peak memory of `filter.Advance(steps, context)`.
double WalkAdvanceBytes(const WalkBasis& basis, const Filter& filter, const FilterSteps& steps,
                        const Context& context);

}  // namespace hcov

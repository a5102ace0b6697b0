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
};

/// The state at step 0, with covariance `initial_scale` times Q.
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

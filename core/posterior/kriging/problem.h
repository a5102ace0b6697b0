#pragma once

#include <string>
#include <vector>

#include "core/solver/problem.h"

namespace hcov {

/// One trend X β, at the sites and at the targets. The basis depends on the sites alone.
struct SharedDrift {
  Matrix at_sites;  ///< F, with orthonormal columns.
  Matrix at_targets;
  Matrix to_user;  ///< Takes coefficients of this basis to those of the terms in `names`.
  std::vector<std::string> names;

  Index terms() const { return at_sites.cols(); }
};

/// y = s(sites) + v, with s ~ N(s₀ + X β, Q) and v ~ N(0, R), for s at the targets.
struct KrigingProblem {
  const SolveProblem& sites;  ///< Those that have an observation. A = Q + R there.
  const Points* targets = nullptr;
  Vector target_scale = {};  ///< Empty if that of the sites is.
  SharedDrift drift = {};
  /// The targets are so many equal runs, and the mean of each must meet the tolerance.
  Index variables = 1;

  Index site_count() const { return sites.points->size(); }
  double SiteScale(Index site) const { return sites.scale.size() > 0 ? sites.scale[site] : 1; }
  double TargetScale(Index target) const {
    return target_scale.size() > 0 ? target_scale[target] : 1;
  }
  /// As Kernel::RequiredDriftDegree.
  bool has_prior_variance() const {
    return sites.kernel->RequiredDriftDegree(static_cast<int>(targets->positions().cols())) == -1;
  }
};

}  // namespace hcov

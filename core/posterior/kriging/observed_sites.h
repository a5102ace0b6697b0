#pragma once

#include "core/base/resources.h"
#include "core/posterior/kriging/problem.h"
#include "hcov/detail/model.h"

namespace hcov {

/// A prior that suits kriging, as one kernel. Several variables are each counted in their own
/// standard deviation, so that no tolerance depends on their units.
struct UnitPrior {
  explicit UnitPrior(const Prior& paired);

  Prior model;
  Vector units;  ///< Of each point; empty unless there are variables.

  /// From the user's units, and to them.
  Matrix In(Matrix values) const;
  Matrix Out(Matrix values) const;
};

/// The sites that have an observation, as the prior and the noise that a solve would be given.
struct ObservedSites : UnitPrior {
  /// Refuses bad values in any row, by its number among all sites.
  ObservedSites(Resources& resources, const Prior& targets, const Survey& survey,
                const Indices& present);

  Values noise;
  // These two are in the user's units.
  Matrix drift;       ///< Empty unless it is a table.
  Vector prior_mean;  ///< Empty unless it varies.
};

/// Refuses sites without noise that coincide. `rows` numbers the sites as the user does.
void CheckSitesDiffer(const KrigingProblem& problem, const Indices& rows);

/// Refuses a site that measures the drift alone, exactly, which only a whole factorization can
/// take.
void CheckSitesVary(const KrigingProblem& problem, const Indices& rows);

}  // namespace hcov

#pragma once

#include "core/posterior/kriging/problem.h"

namespace hcov {

/// Targets whose value a noise-free site gives, far within the tolerance.
struct KnownTargets {
  Indices targets;
  Indices sites;  ///< For each.
};

KnownTargets FindKnownTargets(const KrigingProblem& problem, double tolerance);

}  // namespace hcov

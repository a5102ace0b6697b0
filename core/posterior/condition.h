#pragma once

#include "core/posterior/targets/targets.h"

namespace hcov {

class Unknowns;
/// Further work with the system of an inversion, once it has given its answer.
using Sequel = std::function<void(Unknowns&)>;

/// The posterior, to the prior's tolerance: an inversion, or kriging if the measurement is Sites.
/// Without observations it has no mean, and if nothing is wanted either, it only builds what an
/// inversion would begin with. `shared` work is checked, and done again if it does not suffice.
Answer Condition(Resources& resources, const Prior& prior, const Survey& survey, const Data& data,
                 const Wanted& wanted, const SharedWork* shared = nullptr,
                 const Sequel& sequel = nullptr);

/// The same for targets that are at hand. `aggregates` is null unless they are wanted.
Answer ConditionTargets(Resources& resources, Targets& targets, const Refinement& refinement,
                        const Observations& data, const Wanted& wanted,
                        const AggregateParts* aggregates);

/// Refuses so many observations that the direct solver cannot fit in memory.
void RequireSystemFits(const Resources& resources, Index observations, Index unknowns);

}  // namespace hcov

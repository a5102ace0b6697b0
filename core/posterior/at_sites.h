#pragma once

#include "core/base/resources.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/model.h"

namespace hcov {

struct SitesAsUnknowns;

/// The same aggregates of a checked prior, among the unknowns that the sites have joined.
Aggregates AggregatesWithSites(Resources& resources, const Prior& model,
                               const SitesAsUnknowns& extended, Aggregates aggregates);
/// Leaves the original unknowns alone in its fields.
void DropSites(const SitesAsUnknowns& extended, Answer& answer);

/// Condition, for a checked prior and a Joint measurement that has Sites. Those become unknowns,
/// which the answer then leaves out.
Answer ConditionWithSites(Resources& resources, const Prior& model, const Survey& survey,
                          const Data& data, const Wanted& wanted);

}  // namespace hcov

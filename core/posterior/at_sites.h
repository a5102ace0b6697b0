#pragma once

#include "core/base/resources.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Condition, for a checked prior and a Joint measurement that has Sites. Those become unknowns,
/// which the answer then leaves out.
Answer ConditionWithSites(Resources& resources, const Prior& model, const Survey& survey,
                          const Data& data, const Wanted& wanted);

}  // namespace hcov

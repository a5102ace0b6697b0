#pragma once

#include "core/base/resources.h"
#include "core/solver/linked.h"
#include "hcov/detail/model.h"

namespace hcov {

/// For each unknown of a checked prior, about `count` from each of its terms.
Links LinksOf(Resources& resources, const Prior& prior, Index count);

}  // namespace hcov

#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// A checked prior, or one of its parts, at the sites: in place of its own unknowns, or after
/// them. Its terms with factors come back paired. Refuses bad values by their row among the sites.
Prior PriorAtSites(Resources& resources, const Prior& prior, const Sites& sites);
Prior PriorWithSites(Resources& resources, const Prior& prior, const std::string& part,
                     const Sites& sites);

/// The terms of a drift at the sites, where they are this table at the unknowns. With
/// `may_be_wider` the sites' table may have more columns, for other variables.
Matrix DriftAt(const Sites& sites, const Array& table, bool may_be_wider = false);

}  // namespace hcov

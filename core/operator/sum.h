#pragma once

#include <memory>
#include <vector>

#include "hcov/detail/covariance.h"

namespace hcov {

/// The sum of some operators, whose exact entries add up to `entries`. Its archive holds theirs.
std::unique_ptr<Covariance> SumCovariance(std::shared_ptr<const Entries> entries,
                                          std::vector<std::shared_ptr<const Covariance>> parts);

/// The same for any operators of one size, which it only shares. By default, its entries add up
/// theirs.
std::shared_ptr<const Covariance> SumOfShared(std::vector<std::shared_ptr<const Covariance>> terms,
                                              std::shared_ptr<const Entries> entries = nullptr);

/// The format that stands for several: one that compresses, or else that of the largest.
Method LeadingMethod(const std::vector<std::shared_ptr<const Covariance>>& parts);

/// Whether it is either.
bool IsSum(const Covariance& covariance);

/// The context in which to make one of so many parts.
Context ContextOfPart(Context whole, std::size_t parts);

}  // namespace hcov

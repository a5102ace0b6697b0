#pragma once

#include "core/base/resources.h"
#include "hcov/detail/filter.h"

namespace hcov {

/// Fits every term of the process covariance and of the noise. The initial covariance stays as it
/// is given. Only the checked inputs enter the cache.
FitResult FitFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                    const Series& series, const std::vector<std::string>& fixed);

}  // namespace hcov

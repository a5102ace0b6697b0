#pragma once

#include <functional>

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Runs `compute`, which concludes the job. If that fails for a numerical reason or misses the
/// tolerance, and the method is hcov's to choose, it runs again with dense matrices where those
/// are affordable. `rows` is their size. A run that throws must leave the last result as it was.
void WithDenseFallback(Resources& resources, const Prior& model, Index rows,
                       const std::function<void(const Prior&)>& compute);

}  // namespace hcov

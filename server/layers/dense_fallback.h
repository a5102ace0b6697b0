#pragma once

#include <functional>

#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

/// Runs `compute`, which concludes the job. If that fails for a numerical reason or misses the
/// tolerance, and the method is hcov's to choose, it runs again with dense matrices where those
/// are affordable. `rows` is their size. A run that throws must leave the last result as it was.
void WithDenseFallback(Job& job, const ModelInput& model, Index rows,
                       const std::function<void(const ModelInput&)>& compute);

}  // namespace hcov::server

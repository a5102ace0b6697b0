#pragma once

#include "core/base/resources.h"
#include "core/posterior/system/matrix_free_system.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/model.h"

namespace hcov {

/// The posterior variance to a relative `sampling_error`, for a prior that has a variance. What the
/// leading modes of the data explain is computed, and the rest is estimated from draws.
PosteriorVariance SampleVariance(Resources& resources, const Prior& prior,
                                 const std::shared_ptr<const Covariance>& covariance,
                                 const MatrixFreeSystem& system, const NoiseModel& noise,
                                 double sampling_error);

}  // namespace hcov

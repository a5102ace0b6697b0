#pragma once

#include "core/base/resources.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Fits every term of the prior and of the noise. A survey without a measurement observes the
/// prior's own points. Only the checked inputs enter the cache: no trial does.
FitResult Fit(Resources& resources, const Prior& prior, const Survey& survey, const Data& data,
              const FitOptions& options);

}  // namespace hcov

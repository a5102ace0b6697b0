#pragma once

#include "core/base/resources.h"
#include "hcov/detail/nonlinear.h"

namespace hcov {

NonlinearAnswer InvertNonlinear(Resources& resources, const Prior& prior, const ForwardModel& model,
                                const Survey& survey, const Data& data, const Wanted& wanted,
                                const NonlinearOptions& options);

}  // namespace hcov

#pragma once

#include <functional>
#include <memory>

#include "core/geometry/points.h"
#include "core/inference/sampling/sampler.h"
#include "core/kernel/kernel.h"
#include "core/operator/covariance.h"

namespace hcov {

/// Rounding leaves a sampler nothing to gain below this.
inline constexpr double kTightestSamplerTolerance = 1e-11;

struct SamplerOptions {
  Method method = Method::kAuto;
  /// On an entry of the covariance, relative to the prior variance.
  double tolerance = 1e-4;
  /// The kernel's operator in that format, built to exactly this tolerance, since another would
  /// give other draws. Called only if needed, and with no memory set aside.
  std::function<std::shared_ptr<const Covariance>(double tolerance)> get_operator = nullptr;
  Reserver reserve = [](double /*bytes*/) { return nullptr; };
};

/// Whether BuildSampler factors the whole matrix, and so does the same at every tolerance.
bool SamplesDensely(Index size, Method method);

/// Refuses a kernel that is not an ordinary covariance on these points.
void CheckPriorCanBeDrawn(const Kernel& kernel, const Points& points);

/// Chooses a way to draw, from its arguments alone. The draws of a generalized covariance are right
/// only up to a polynomial, and so serve only for conditioning with a drift.
std::unique_ptr<Sampler> BuildSampler(const Points& points, const Kernel& kernel,
                                      const SamplerOptions& options, const Context& context);

}  // namespace hcov

#pragma once

#include <memory>
#include <optional>

#include "hcov/detail/covariance.h"

namespace hcov {

/// D(i, j) = variance * exp(−|tᵢ − tⱼ| / length), which a recurrence applies in O(1) a time.
struct ExponentialDecay {
  Vector times;
  double length = 1;
  double variance = 1;
};

/// Unless the kernel is a single exponential term, nothing.
std::optional<ExponentialDecay> AsExponentialDecay(const Kernel& kernel, const Vector& times);

/// D ⊗ E, sharing both: unknown number = time × points + point. Its method is that of `space`.
/// `decay`, if given, must describe `time`.
std::shared_ptr<const Covariance> KroneckerCovariance(std::shared_ptr<const Covariance> time,
                                                      std::shared_ptr<const Covariance> space,
                                                      std::optional<ExponentialDecay> decay,
                                                      const Context& context);

}  // namespace hcov

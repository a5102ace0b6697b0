#pragma once

#include <string>
#include <vector>

#include "hcov/detail/method.h"

namespace hcov {

/// The slowest source of the costly parts that an answer rests on.
enum class CacheOutcome : std::uint8_t { kMemory, kDisk, kBuilt };

/// How an answer was reached.
struct Report {
  Method method = Method::kAuto;
  CacheOutcome cache = CacheOutcome::kMemory;
  std::size_t bytes = 0;  ///< Held by those parts.
  /// In the sense of the tolerance. If it is larger than that, a warning says so.
  double error_estimate = 0;
  std::vector<std::string> warnings;
  double build_seconds = 0;
  double compute_seconds = 0;
};

}  // namespace hcov

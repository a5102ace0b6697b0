#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

namespace hcov::client {

/// How an answer was reached.
struct Report {
  std::string method;       ///< The format that served: "dense", "fft" or "h2".
  std::string cache;        ///< "built" if this request started a build, else "memory".
  std::uint64_t bytes = 0;  ///< Memory held by the cache entries that it used.
  /// In the sense of the tolerance. If it exceeds the tolerance, a warning says so.
  double error_estimate = std::numeric_limits<double>::infinity();
  std::vector<std::string> warnings;
  double build_seconds = 0;    ///< On the server, building cache entries or waiting for them.
  double compute_seconds = 0;  ///< On the server, the rest.

  /// Of H * mean against the observations. Only Invert sets these two.
  std::optional<double> rms_misfit;
  std::vector<std::string> drift_names;
};

}  // namespace hcov::client

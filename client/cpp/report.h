#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

namespace hcov::client {

/// How an answer was reached.
struct Report {
  std::string method;       ///< The format that served, as Model::method names it.
  std::string cache;        ///< "built" if it started a build, else "disk" or "memory".
  std::uint64_t bytes = 0;  ///< Memory held by the cache entries that it used.
  /// In the sense of the tolerance. If it exceeds the tolerance, a warning says so.
  double error_estimate = std::numeric_limits<double>::infinity();
  std::vector<std::string> warnings;
  double build_seconds = 0;    ///< On the server, building cache entries or waiting for them.
  double compute_seconds = 0;  ///< On the server, the rest.

  /// Of H * mean against the observations. Only Invert sets these two.
  std::optional<double> rms_misfit;
  std::vector<std::string> drift_names;

  /// Only Solve sets the rest.
  std::optional<double> residual;         ///< Relative, in the worst column, if there is one.
  std::optional<double> log_determinant;  ///< Of the absolute value, if asked for.
  std::string solver;                     ///< The one that ran: "direct" or "iterative".
  std::string preconditioner;             ///< What it iterated with. For display only.
  int iterations = 0;
};

}  // namespace hcov::client

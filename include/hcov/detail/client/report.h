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

  /// From Invert and Krige.
  std::optional<double> rms_misfit;  ///< Of H * mean against the observations.
  std::vector<std::string> drift_names;
  std::optional<double> reduced_chi_square;  ///< Near 1 if the prior and the noise suit the data.
  /// From Invert's direct solver, along with a variance or aggregates.
  std::optional<double> signal_degrees_of_freedom;

  /// From Solve. Invert and Krige give `solver` and `iterations` too.
  std::optional<double> residual;         ///< Relative, in the worst column, if there is one.
  std::optional<double> log_determinant;  ///< Of the absolute value, if asked for.
  std::string solver;                     ///< The one that ran: "direct" or "iterative".
  std::string preconditioner;             ///< What it iterated with. For display only.
  int iterations = 0;

  /// Of a variance that was estimated from draws: its typical standard error, over itself.
  std::optional<double> sampling_error;
};

}  // namespace hcov::client

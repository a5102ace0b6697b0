#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

namespace hcov::client {

struct ClientOptions {
  /// Use TLS, and trust the system's authorities. Any of the next three implies it.
  bool tls = false;
  std::string tls_ca = {};    ///< A PEM file of the authorities to trust instead.
  std::string tls_cert = {};  ///< With the next, PEM files that identify this client.
  std::string tls_key = {};

  std::string token = {};
  /// Send the token to another machine even without TLS.
  bool allow_insecure = false;
  /// Use cache entries of this user's own, which nobody else can use or detect.
  bool private_cache = false;

  /// For each call as a whole, with its uploads and retries.
  std::optional<double> timeout_seconds = {};
  /// How long a call may wait, in all, for a server that is busy or restarting. One that this
  /// client has never reached gets at most 2 seconds.
  double retry_seconds = 30;
};

/// How a call would be answered from a cold cache. The figures are estimates.
struct Plan {
  std::string route;  ///< For display only.
  double seconds = 0;
  double bytes = 0;  ///< At the peak.
};

struct CallOptions {
  /// Called on the calling thread, with a fraction from 0 to 1 within each stage. If it throws,
  /// the call is cancelled and the exception passes on.
  std::function<void(std::string_view stage, double fraction)> on_progress = nullptr;
  /// Polled from another thread. Once it is true, the server stops and the call throws kCancelled.
  std::function<bool()> is_cancelled = nullptr;
  /// If set, a product, solve, inversion, kriging or draw is only planned. This gets the plan, and
  /// the call then throws kCancelled.
  std::function<void(const Plan&)> on_plan = nullptr;
  /// If set, the call becomes a job. This gets its name, and the call then throws kCancelled.
  std::function<void(const std::string& name)> on_detached = nullptr;
  std::string job_note = {};  ///< Kept with that job.
  /// If set, the call waits for the job of this name and returns its results. It throws kConflict
  /// unless it is the same call that was detached.
  std::string job = {};
};

}  // namespace hcov::client

#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "hcov/detail/client/array.h"
#include "hcov/detail/client/report.h"

namespace hcov::client {

/// A call that the server runs by itself, and whose results it keeps.
struct JobSummary {
  std::string name;
  std::string owner;
  std::string rpc;    ///< Such as "Fit".
  std::string state;  ///< "running", "done", "failed" or "cut-off".
  double age_seconds = 0;
  double seconds = 0;       ///< How long it ran, or has run so far.
  std::uint64_t bytes = 0;  ///< What it counts against its owner's quota.
  bool durable = false;     ///< Its results outlive the server.
  std::string error;        ///< Why it failed, or was cut off.
  std::string note;         ///< As it was given. Only the owner is told.
};

/// The results of a job as the protocol names them, for when its inputs are not at hand.
struct JobResult {
  /// Such as "mean" and "aggregate.variance". Those of a filter's history have the number of
  /// their block after a dot, from 0.
  std::map<std::string, Matrix> arrays;
  std::string summary;  ///< The other replies, as a JSON array.
  Report report;
};

/// A call or a job in progress on one server.
struct CallSummary {
  std::string id;  ///< For a job, its name.
  std::string user;
  std::string rpc;
  double seconds = 0;
  std::uint64_t bytes = 0;  ///< With the cache entries that it has used.
  std::string stage;        ///< For display only.
  std::string peer;         ///< Empty for a job, and for a call that has lost its client.
};

}  // namespace hcov::client

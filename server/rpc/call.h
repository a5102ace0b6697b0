#pragma once

#include <string>

#include "core/base/context.h"
#include "server/auth/user.h"
#include "server/metrics/log.h"

namespace hcov::server {

struct State;

/// A call that has been let in.
struct Call {
  State& state;
  /// Tells whether the client has gone.
  Context context;
  User user = {};
  bool is_private = false;
  /// For its line in the log.
  LogFields fields = {};
};

}  // namespace hcov::server

#pragma once

#include <string>

#include "server/options.h"

namespace hcov::server {

/// Writes a line to standard error, as a rule before it returns. If the reader has stalled, lines
/// wait in a bounded queue instead, and the number of those that were dropped is logged later.
void WriteLine(LogLevel level, const std::string& line);

}  // namespace hcov::server

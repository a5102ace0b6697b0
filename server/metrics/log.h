#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include "server/options.h"

namespace hcov::server {

/// The keys must be literals.
using LogFields =
    std::vector<std::pair<std::string_view, std::variant<std::string, std::int64_t, double>>>;

/// A JSON object on one line, in ASCII, that starts with the time and the level. Texts may hold any
/// bytes.
std::string FormatLogLine(LogLevel level, const LogFields& fields);

/// Logs an event that is not a call.
void LogMessage(const ServerOptions& options, LogLevel level, const std::string& message);

}  // namespace hcov::server

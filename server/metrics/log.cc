#include "server/metrics/log.h"

#include <fmt/core.h>

#include <array>
#include <ctime>
#include <nlohmann/json.hpp>

namespace hcov::server {
namespace {

std::string Timestamp() {
  timespec now = {};
  clock_gettime(CLOCK_REALTIME, &now);
  std::tm utc = {};
  gmtime_r(&now.tv_sec, &utc);
  std::array<char, 32> seconds{};
  std::strftime(seconds.data(), seconds.size(), "%FT%T", &utc);
  return fmt::format("{}.{:03}Z", seconds.data(), now.tv_nsec / 1'000'000);
}

}  // namespace

std::string FormatLogLine(LogLevel level, const LogFields& fields) {
  constexpr std::array kLevels = {"info", "warning", "error"};
  nlohmann::ordered_json line;
  line["time"] = Timestamp();
  line["level"] = kLevels.at(static_cast<std::size_t>(level));
  for (const auto& field : fields) {
    std::visit([&](const auto& value) { line[std::string(field.first)] = value; }, field.second);
  }
  return line.dump(-1, ' ', true, nlohmann::ordered_json::error_handler_t::replace);
}

void LogMessage(const ServerOptions& options, LogLevel level, const std::string& message) {
  if (options.log) options.log(level, FormatLogLine(level, {{"message", message}}));
}

}  // namespace hcov::server

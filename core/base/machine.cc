#include "core/base/machine.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <optional>

namespace hcov {
namespace {

// This process's cgroup, from the line ID:CONTROLLERS:PATH. Version 2 lists no controllers.
std::string OwnCgroup(const std::string& root, const std::string& controller) {
  const std::string mark = ":" + controller + ":";
  std::ifstream lines(root + "/proc/self/cgroup");
  for (std::string line; std::getline(lines, line);) {
    const std::size_t at = line.find(mark + "/");
    if (at != std::string::npos && at == line.find(':')) return line.substr(at + mark.size());
  }
  return "";
}

// The number after `key` in a file of such pairs.
std::optional<std::size_t> ValueIn(const std::string& path, std::string_view key) {
  std::ifstream words(path);
  for (std::string word; words >> word;) {
    if (std::size_t value = 0; word == key && words >> value) return value;
  }
  return std::nullopt;
}

// The least of `memory` and the cgroups' limits, each less its use if `less_use`. The limit of any
// ancestor applies too. A container sees its own cgroup as the topmost.
std::size_t WithinCgroups(const std::string& root, std::size_t memory, bool less_use) {
  struct Version {
    const char* controller;
    const char* limit;
    const char* use;
  };
  for (const Version& version : {Version{"", "/memory.max", "anon"},
                                 Version{"memory", "/memory.limit_in_bytes", "total_rss"}}) {
    const std::string mount = root + "/sys/fs/cgroup/" + version.controller;
    for (std::string cgroup = OwnCgroup(root, version.controller);;
         cgroup.erase(cgroup.rfind('/'))) {
      const std::string folder = mount + cgroup;
      if (std::size_t limit = 0; std::ifstream(folder + version.limit) >> limit) {
        const auto use = less_use ? ValueIn(folder + "/memory.stat", version.use) : std::nullopt;
        memory = std::min(memory, limit - std::min(limit, use.value_or(0)));
      }
      if (cgroup.empty()) break;
    }
  }
  return memory;
}

}  // namespace

std::size_t MachineMemory(const std::string& root) {
  return WithinCgroups(root, sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE), false);
}

std::size_t AvailableMemory(const std::string& root) {
  const auto kibibytes = ValueIn(root + "/proc/meminfo", "MemAvailable:");
  return WithinCgroups(root, kibibytes ? 1024 * *kibibytes : MachineMemory(root), true);
}

std::string FormatBytes(double bytes) {
  constexpr std::array kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  std::size_t unit = 0;
  for (; bytes >= 1024 && unit + 1 < kUnits.size(); ++unit) bytes /= 1024;
  return fmt::format("{:.1f} {}", bytes, kUnits[unit]);
}

}  // namespace hcov

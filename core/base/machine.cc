#include "core/base/machine.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>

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

// The limit of any ancestor applies too. A container sees its own cgroup as the topmost.
void ApplyLimits(const std::string& mount, std::string cgroup, const char* file,
                 std::size_t& memory) {
  for (;; cgroup.erase(cgroup.rfind('/'))) {
    std::size_t limit = 0;
    if (std::ifstream(mount + cgroup + file) >> limit) memory = std::min(memory, limit);
    if (cgroup.empty()) return;
  }
}

}  // namespace

std::size_t MachineMemory(const std::string& root) {
  auto memory = static_cast<std::size_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  ApplyLimits(root + "/sys/fs/cgroup", OwnCgroup(root, ""), "/memory.max", memory);
  ApplyLimits(root + "/sys/fs/cgroup/memory", OwnCgroup(root, "memory"), "/memory.limit_in_bytes",
              memory);
  return memory;
}

std::string FormatBytes(double bytes) {
  constexpr std::array kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  std::size_t unit = 0;
  for (; bytes >= 1024 && unit + 1 < kUnits.size(); ++unit) bytes /= 1024;
  return fmt::format("{:.1f} {}", bytes, kUnits[unit]);
}

}  // namespace hcov

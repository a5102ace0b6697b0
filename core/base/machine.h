#pragma once

#include <cstddef>
#include <string>

namespace hcov {

/// Physical memory in bytes, or the lowest limit on this process's cgroups if that is lower.
/// /proc and /sys are looked for below `root`.
std::size_t MachineMemory(const std::string& root = "");

/// What of MachineMemory no process holds, but for cached files that the system can drop.
std::size_t AvailableMemory(const std::string& root = "");

/// Such as "1.5 GiB".
std::string FormatBytes(double bytes);

}  // namespace hcov

#pragma once

#include <cstddef>
#include <string>

namespace hcov::server {

/// The physical memory that this process holds.
std::size_t ResidentMemory();

/// Hands the pages that the allocator keeps for reuse back to the system.
void ReleaseFreedMemory();

/// Such as "1.5 GiB".
std::string FormatBytes(double bytes);

}  // namespace hcov::server

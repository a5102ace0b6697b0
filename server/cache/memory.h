#pragma once

#include <cstddef>

namespace hcov::server {

/// The physical memory that this process holds.
std::size_t ResidentMemory();

/// Hands the pages that the allocator keeps for reuse back to the system.
void ReleaseFreedMemory();

/// Whether fresh memory may come in huge pages, unless the process was started without them.
void AllowHugePages(bool allowed);

}  // namespace hcov::server

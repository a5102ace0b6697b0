#pragma once

#include <cstddef>

namespace hcov::server {

/// The physical memory that this process holds.
std::size_t ResidentMemory();

/// Hands the pages that the allocator keeps for reuse back to the system.
void ReleaseFreedMemory();

}  // namespace hcov::server

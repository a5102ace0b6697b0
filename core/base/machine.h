#pragma once

#include <cstddef>

namespace hcov {

/// Physical memory in bytes, or the container's limit if that is lower.
std::size_t MachineMemory();

}  // namespace hcov

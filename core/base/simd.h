#pragma once

#include <string_view>

namespace hcov {

/// Highway's name for the instruction set in use, as code reached by run-time dispatch gives it.
std::string_view SimdPath();

}  // namespace hcov

#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hcov {

/// "did you mean 'NAME'? " if `typed` looks like a slip for a known name or a short form of one, in
/// any letter case; else empty.
std::string Suggestion(std::string_view typed, const std::vector<std::string_view>& known);

}  // namespace hcov

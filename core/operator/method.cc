#include "hcov/detail/method.h"

#include <fmt/format.h>

#include <array>

#include "core/base/error.h"

namespace hcov {
namespace {

constexpr std::array<std::string_view, 7> kNames = {"auto", "dense", "fft", "h2",
                                                    "h",    "hodlr", "hss"};

}  // namespace

std::string_view MethodName(Method method) { return kNames.at(static_cast<std::size_t>(method)); }

Method ParseMethod(std::string_view name) {
  for (std::size_t i = 0; i < kNames.size(); ++i) {
    if (kNames[i] == name) return static_cast<Method>(i);
  }
  FailIn("method", ErrorCode::kInvalidArgument, "'{}'; it must be one of {}", name,
         fmt::join(kNames, ", "));
}

}  // namespace hcov

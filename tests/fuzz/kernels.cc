#include <optional>

#include "core/base/error.h"
#include "hcov/detail/kernel.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {

bool ReadsKernel(std::string_view input) {
  std::optional<Kernel> kernel;
  try {
    kernel = Kernel::Parse(input);
  } catch (const Error&) {
    return false;
  }
  // Cache keys and stored models rely on this.
  const std::string canonical = kernel->ToString();
  if (Kernel::Parse(canonical).ToString() != canonical) {
    throw std::logic_error(canonical + " does not parse to itself");
  }
  for (int dimension = 1; dimension <= 3; ++dimension) {
    try {
      kernel->CheckDimension(dimension);
      kernel->RequiredDriftDegree(dimension);
      kernel->Normalized();
    } catch (const Error&) {
      // Its lengths and angles suit another dimension.
    }
  }
  return true;
}

}  // namespace hcov::fuzz

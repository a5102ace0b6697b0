#include "core/base/blas_kernels.h"

#include <cstdlib>
#include <string_view>

extern "C" char* openblas_get_corename();
// Absent from builds of OpenBLAS for one processor.
extern "C" [[gnu::weak]] void gotoblas_dynamic_init();
extern "C" [[gnu::weak]] void gotoblas_dynamic_quit();

namespace hcov {

// NOLINTBEGIN(concurrency-mt-unsafe)
void ChooseBlasKernels() {
#ifdef __x86_64__
  constexpr const char* kChoice = "OPENBLAS_CORETYPE";
  if (gotoblas_dynamic_init == nullptr || std::getenv(kChoice) != nullptr ||
      std::string_view(openblas_get_corename()) != "Prescott") {
    return;
  }
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return;
  setenv(kChoice, __builtin_cpu_supports("avx512vl") ? "SkylakeX" : "Haswell", 1);
  gotoblas_dynamic_quit();
  gotoblas_dynamic_init();
  unsetenv(kChoice);
#endif
}
// NOLINTEND(concurrency-mt-unsafe)

}  // namespace hcov

#include "core/base/blas_kernels.h"

#include <gtest/gtest.h>

#include <cstdlib>

#include "hcov/detail/matrix.h"

#ifdef __x86_64__
extern "C" {
char* openblas_get_corename();
[[gnu::weak]] void gotoblas_dynamic_init();
[[gnu::weak]] void gotoblas_dynamic_quit();
}

namespace hcov {
namespace {

// NOLINTBEGIN(concurrency-mt-unsafe)
TEST(BlasKernels, AProcessorThatOpenBlasDoesNotKnowGetsThoseOfItsInstructions) {
  if (gotoblas_dynamic_init == nullptr || !__builtin_cpu_supports("avx2")) GTEST_SKIP();
  setenv("OPENBLAS_CORETYPE", "Prescott", 1);
  gotoblas_dynamic_quit();
  gotoblas_dynamic_init();
  ChooseBlasKernels();
  ASSERT_STREQ(openblas_get_corename(), "Prescott") << "a choice of the user's stands";

  unsetenv("OPENBLAS_CORETYPE");
  ChooseBlasKernels();
  EXPECT_STREQ(openblas_get_corename(),
               __builtin_cpu_supports("avx512vl") ? "SkylakeX" : "Haswell");
  const Matrix a = Matrix::Random(300, 300);
  EXPECT_TRUE((a * a).isApprox(a.lazyProduct(a)));
}
// NOLINTEND(concurrency-mt-unsafe)

}  // namespace
}  // namespace hcov
#endif

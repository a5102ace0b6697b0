#pragma once

namespace hcov {

/// OpenBLAS goes by a list of processor models, and takes its slowest kernels for one that is newer
/// than itself. This then chooses by the instructions instead, unless OPENBLAS_CORETYPE is set.
/// Call it before any thread uses BLAS or the environment.
void ChooseBlasKernels();

}  // namespace hcov

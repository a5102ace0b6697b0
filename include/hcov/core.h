#pragma once

// Compressed covariances and inversion inside your own process. Link the CMake target hcov::core.
// Only the names that the manual's page on C++ lists are stable.

#ifndef EIGEN_USE_BLAS
#error "hcov: core needs EIGEN_USE_BLAS. Link the CMake target hcov::core, which defines it."
#endif

#include "core/geometry/rays.h"
#include "core/inference/posterior.h"
#include "core/operator/build.h"
#include "hcov/detail/abi.h"

#pragma once

// hcov inside your own process. Link the CMake target hcov::core. Only the names that the manual's
// page on C++ lists are stable.

#ifndef EIGEN_USE_BLAS
#error "hcov: core needs EIGEN_USE_BLAS. Link the CMake target hcov::core, which defines it."
#endif

#include "hcov/detail/abi.h"
#include "hcov/detail/filter.h"
#include "hcov/detail/jobs.h"
#include "hcov/detail/nonlinear.h"
#include "hcov/detail/posterior.h"
#include "hcov/detail/rays.h"

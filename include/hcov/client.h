#pragma once

// The client of hcovd, in namespace hcov::client. Link the CMake target hcov::client.

#include "hcov/detail/abi.h"
#include "hcov/detail/client/client.h"
#include "hcov/detail/client/nonlinear.h"
#include "hcov/detail/client/text.h"

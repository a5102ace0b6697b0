#pragma once

// The client of hcovd, in namespace hcov::client. Link the CMake target hcov::client.

#include "client/cpp/client.h"
#include "client/cpp/text.h"
#include "hcov/detail/abi.h"

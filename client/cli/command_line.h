#pragma once

#include <vector>

#include "client/cli/command.h"

namespace hcov::cli {

/// Runs the command that the arguments name, or prints the help or version that they ask for.
/// Bad usage throws an Error with kInvalidArgument.
void RunCommandLine(const std::vector<Command>& commands, int argc, const char* const* argv);

}  // namespace hcov::cli

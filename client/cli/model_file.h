#pragma once

#include <string>
#include <vector>

#include "client/cli/command.h"

namespace hcov::cli {

/// Adds the TOML file that --config names to the options that were typed, which take precedence.
/// One file serves several commands, so a key that only other commands know is left out.
Arguments WithModelFile(Arguments typed, const Command& command, const std::vector<Command>& all);

}  // namespace hcov::cli

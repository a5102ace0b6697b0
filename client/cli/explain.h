#pragma once

#include <exception>

#include "client/cli/command.h"
#include "hcov/detail/client/options.h"

namespace hcov::cli {

OptionGroup ExplainOptions();

/// Ends a command, with success, once its plan has been printed.
struct Explained : std::exception {};

/// The options of the call, which under --explain only plans.
client::CallOptions OrExplain(const Arguments& arguments, client::CallOptions options);

}  // namespace hcov::cli

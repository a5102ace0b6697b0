#pragma once

#include "server/options.h"

namespace hcov::server {

/// Asks the server that was started with these options for its health. Throws unless it is serving.
void Probe(const ServerOptions& options);

}  // namespace hcov::server

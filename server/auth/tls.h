#pragma once

#include <optional>
#include <string>

#include "server/options.h"

namespace hcov::server {

/// The contents of PEM files.
struct TlsFiles {
  std::string certificate;
  std::string key;
  std::string client_ca;  ///< Empty unless TLS is mutual.
};

/// Nothing if the options ask for no TLS. Refuses files that gRPC would only fail to listen with.
std::optional<TlsFiles> ReadTlsFiles(const ServerOptions& options);

}  // namespace hcov::server

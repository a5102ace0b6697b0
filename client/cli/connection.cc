#include "client/cli/connection.h"

#include <cstdlib>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "server/embedded.h"

namespace hcov::cli {
namespace {

/// Without a port gRPC would try 443, and fail only after a long wait.
void CheckAddress(std::string_view field, std::string_view address) {
  if (address.starts_with("unix:")) return;
  const std::size_t colon = address.rfind(':');
  const std::int64_t port = ParseInteger(address.substr(colon + 1)).value_or(0);
  Require(colon != std::string_view::npos && colon > 0 && port >= 1 && port <= 65535,
          "{}: {}; it must be HOST:PORT", field, Quoted(address));
}

}  // namespace

Option ServerOption() {
  return {"--server", "HOST:PORT", "The hcovd to use (default: HCOV_SERVER, else in-process)"};
}

Connection::Connection(const Arguments& arguments) {
  const char* variable = std::getenv("HCOV_SERVER");  // NOLINT(concurrency-mt-unsafe)
  const std::string address = arguments.Text("--server", variable == nullptr ? "" : variable);
  if (address.empty()) {
    const auto embedded = std::make_shared<server::EmbeddedServer>();
    embedded_ = embedded;
    client_ = std::make_unique<client::Client>(embedded->channel());
  } else {
    CheckAddress(arguments.Has("--server") ? "--server" : "HCOV_SERVER", address);
    client_ = std::make_unique<client::Client>(address);
  }
}

}  // namespace hcov::cli

#pragma once

#include <memory>

#include "client/cli/command.h"
#include "hcov/detail/client/client.h"

namespace hcov::cli {

OptionGroup ServerOptions();

/// A client of the server named by --server or HCOV_SERVER, or else of one in this process.
class Connection {
 public:
  explicit Connection(const Arguments& arguments);

  static bool IsRemote(const Arguments& arguments);
  /// For `what` makes no sense with a service that ends with this process.
  static void RequireServer(const Arguments& arguments, const std::string& what);

  const client::Client& operator*() const { return *client_; }
  const client::Client* operator->() const { return client_.get(); }

 private:
  std::shared_ptr<void> embedded_;  ///< Outlives the client.
  std::unique_ptr<client::Client> client_;
};

/// `hcov PARENT NAME`, which needs a server. `example` follows those words and the server's
/// address.
Command ServerCommand(const std::string& parent, const std::string& name,
                      const std::string& summary, std::vector<OptionGroup> groups,
                      const std::string& example,
                      const std::function<void(const Arguments&, const Connection&)>& action);

}  // namespace hcov::cli

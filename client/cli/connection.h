#pragma once

#include <memory>

#include "client/cli/command.h"
#include "client/cpp/client.h"

namespace hcov::cli {

Option ServerOption();

/// A client of the server named by --server or HCOV_SERVER, or else of one in this process.
class Connection {
 public:
  explicit Connection(const Arguments& arguments);

  const client::Client* operator->() const { return client_.get(); }

 private:
  std::shared_ptr<void> embedded_;  ///< Outlives the client.
  std::unique_ptr<client::Client> client_;
};

}  // namespace hcov::cli

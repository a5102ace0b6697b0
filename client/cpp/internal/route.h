#pragma once

#include <map>
#include <mutex>
#include <string>

// Routes, which a balancer hashes to keep a model on one replica. docs/protocol.md defines them,
// and the Python package derives the same ones.

namespace hcov::client {

struct Model;

std::string RouteOf(const Model& model);

/// What the server has told of filters, whose steps and reads carry no model. Thread-safe.
class FilterRoutes {
 public:
  /// Empty if it is unknown.
  std::string Find(const std::string& name) const;
  void Remember(const std::string& name, std::string route);
  void Forget(const std::string& name);

 private:
  mutable std::mutex mutex_;
  std::map<std::string, std::string> routes_;
};

}  // namespace hcov::client

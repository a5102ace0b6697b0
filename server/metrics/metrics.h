#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace hcov::server {

/// A figure that another part of the server keeps. It is a counter if its name ends in _total.
struct Reading {
  template <typename Number>
  Reading(const char* metric, const char* meaning, Number number)
      : name(metric), help(meaning), value(static_cast<double>(number)) {}

  const char* name;
  const char* help;
  double value;
};

/// Serves Prometheus metrics at /metrics for as long as it lives. Thread-safe.
class Metrics {
 public:
  /// `read` is called at each scrape. Throws std::runtime_error if HOST:PORT cannot be bound.
  Metrics(const std::string& address, std::function<std::vector<Reading>()> read);
  ~Metrics();

  int port() const;

  void CountCall(std::string_view rpc, std::string_view status, const std::string& user,
                 double seconds);
  void CountAnswer(std::string_view cache_outcome);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace hcov::server

#pragma once

#include <chrono>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "server/cache/cache.h"

namespace hcov::server {

using SharedBytes = std::shared_ptr<const std::string>;
/// By digest. Null for bytes that are not in memory.
using HeldUploads = std::map<std::string, SharedBytes>;

/// The arrays of requests that are on their way. A client asks for all its digests at once, and
/// from then until its request comes they stay in memory. Thread-safe.
class ExpectedUploads {
 public:
  /// While this lives, the requests that need the digest do not lapse.
  class [[nodiscard]] Arrival {
   public:
    Arrival(ExpectedUploads& expected, std::string user, std::string digest);
    Arrival(const Arrival&) = delete;
    Arrival& operator=(const Arrival&) = delete;
    /// Without Complete, those requests are no longer expected.
    ~Arrival();

    void Complete(SharedBytes bytes) { bytes_ = std::move(bytes); }

   private:
    ExpectedUploads& expected_;
    const std::string user_;
    const std::string digest_;
    SharedBytes bytes_;
  };

  explicit ExpectedUploads(const Cache& cache) : cache_(cache) {}

  void Expect(const std::string& user, HeldUploads arrays);
  /// A request has come, and holds these itself. False if it was not expected.
  bool Fulfil(const std::string& user, const HeldUploads& arrays);
  /// Lets go of those whose clients have been silent for some seconds.
  void Expire();

 private:
  using Clock = std::chrono::steady_clock;
  struct Request {
    std::string user;
    HeldUploads arrays;
    Clock::time_point last_heard = {};
    /// Null while one of its arrays is arriving, since that may itself wait for memory.
    std::shared_ptr<const void> token = nullptr;
  };

  void Renew(Request& request) const;
  bool IsArriving(const Request& request) const;

  const Cache& cache_;
  mutable std::mutex mutex_;
  std::list<Request> requests_;                       ///< Oldest first.
  std::multimap<std::string, std::string> arriving_;  ///< Users, by digest.
};

}  // namespace hcov::server

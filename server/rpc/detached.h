#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <thread>

#include "server/rpc/call.h"

namespace hcov::v1 {
class SubmitJobRequest;
}  // namespace hcov::v1

// Jobs that run on threads of their own, without a client.

namespace hcov::server {

struct JobRecord;

/// Thread-safe. Its end waits for them.
class JobThreads {
 public:
  void Start(std::function<void()> work);

 private:
  struct Thread {
    std::atomic<bool> is_over = false;
    std::jthread thread;
  };

  std::mutex mutex_;
  std::list<Thread> threads_;
};

JobRecord SubmitJob(Call& call, const v1::SubmitJobRequest& request);

/// Gives `send` each reply of a job that is done, as it was serialized.
void ReplayJob(const Call& call, const JobRecord& record,
               const std::function<void(std::string)>& send);

/// An empty request of an RPC that can be a job. Refuses any other.
std::unique_ptr<Message> NewJobRequest(const std::string& rpc);
/// Serves such a request.
void ServeJob(Call& call, const Message& request);

}  // namespace hcov::server

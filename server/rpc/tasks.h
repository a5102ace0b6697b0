#pragma once

#include <deque>
#include <list>
#include <vector>

#include "server/auth/user.h"
#include "server/rpc/task.h"

namespace hcov::server {

/// The tasks in progress. Thread-safe.
class Tasks {
 public:
  struct Member {
    std::shared_ptr<Task> task;
    std::function<bool()> is_revoked;
    std::function<std::size_t()> bytes;
  };

  /// A task is listed for as long as this lives. It is stopped, and this throws kCancelled, if its
  /// id has been cancelled.
  class [[nodiscard]] Listing {
   public:
    Listing(Tasks& tasks, Member member);
    Listing(const Listing&) = delete;
    Listing& operator=(const Listing&) = delete;
    ~Listing();

   private:
    Tasks& tasks_;
    std::list<Member>::iterator place_;
  };

  /// The user's other tasks with the id and RPC of this one.
  std::vector<std::shared_ptr<Task>> FindEarlier(const Task& task) const;
  /// Null if there is none.
  std::shared_ptr<Task> Find(const std::string& user, const std::string& id) const;
  /// The user's own, or all for an admin, with their bytes. Oldest first.
  std::vector<std::pair<std::shared_ptr<Task>, std::size_t>> List(const User& user) const;
  /// One of those. False if there is none, but the user's id is refused from then on all the same.
  bool Cancel(const User& user, const std::string& id);

  /// Stops the tasks of revoked tokens, and hangs up on clients that keep a stopped task waiting.
  void Tend();
  /// For good, and as if their clients had gone.
  void StopAll();

 private:
  struct Cancellation {
    std::string user;
    std::string id;
    std::string message;
  };

  mutable std::mutex mutex_;
  std::list<Member> members_;
  /// The latest. A cancellation may overtake its call, and a client that was hung up on retries.
  std::deque<Cancellation> cancelled_;
  bool is_stopping_ = false;
};

}  // namespace hcov::server

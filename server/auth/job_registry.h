#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "server/auth/owned_records.h"

namespace hcov::server {

/// A detached job as it stood when it was looked at.
struct JobRecord {
  enum class State : std::uint8_t { kRunning, kEnded, kCutOff };

  std::string name;
  std::string rpc = {};
  std::string request_digest = {};
  std::string note = {};
  /// Once it has ended: gRPC's code, and its message.
  std::int64_t status = 0;
  std::string error = {};

  // The registry sets the rest.

  std::string owner = {};
  State state = State::kRunning;
  double submitted = 0;  ///< In seconds since 1970.
  double ended = 0;
  std::uint64_t result_bytes = 0;
  /// Tells it from a later job of the same name. With a store, it is also its sign of life.
  std::string revision = {};
  SharedBytes results = nullptr;  ///< Only without a store.

  /// What it counts against the owner's quota.
  std::size_t bytes() const { return note.size() + result_bytes; }
};

/// In the unit of a record's times.
double SecondsSince1970();

/// Each user's jobs and their results, by name. With a store, they are read from it at each use, so
/// any server on the store can list, collect and delete them. Thread-safe.
class JobRegistry {
 public:
  /// `store` is null for none; all results together may then take `memory_limit`.
  JobRegistry(Cache& cache, Store* store, std::size_t memory_limit);

  bool is_durable() const { return store_ != nullptr; }

  std::optional<JobRecord> Find(const User& user, const std::string& name) const;
  /// Throws a Refusal for an unknown name, as does Delete.
  JobRecord Get(const User& user, const std::string& name) const;
  /// Oldest first. Null stands for all users.
  std::vector<JobRecord> List(const User* user) const;
  void Delete(const User& user, const std::string& name, const Context& context);

  /// Fills in the record. The job is cut off once the result is let go, unless it has ended. Throws
  /// Busy if the name is taken.
  std::shared_ptr<const void> Begin(const User& user, JobRecord& record, const Context& context);
  /// Keeps the record's status and what `results` writes, unless the job has been deleted.
  void End(const User& user, JobRecord record, const Store::Saver& results, const Context& context);
  void ReadResults(const User& user, const JobRecord& record, const Store::Loader& read,
                   const Context& context) const;

 private:
  bool HasLostItsServer(const JobRecord& record) const;
  void CheckRoom(const User& user, const JobRecord& changed) const;

  Cache& cache_;
  Store* const store_;
  const std::size_t memory_limit_;

  std::timed_mutex change_mutex_;  ///< Keeps a check true until the change is made.
  OwnedRecords<JobRecord> records_;
};

}  // namespace hcov::server

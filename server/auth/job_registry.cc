#include "server/auth/job_registry.h"

#include <algorithm>
#include <tuple>

#include "core/base/error.h"
#include "proto/wire.h"
#include "server/auth/refusal.h"
#include "server/store/bytes.h"
#include "server/store/turn.h"

namespace hcov::server {
namespace {

using State = JobRecord::State;

constexpr std::uint64_t kNewestVersion = 1;

std::string RecordName(const User& user, const std::string& name) {
  return OwnedName("job", &user, name);
}

// A running job holds an empty blob, which the end swaps for the results.
std::string BlobKey(const JobRecord& record, State state) {
  return (state == State::kEnded ? "results/" : "running/") + record.revision;
}

std::string ToContent(const JobRecord& record) {
  return SaveToBytes([&](Writer& writer) {
    writer.Write(kNewestVersion);
    writer.WriteFlag(record.state == State::kEnded);
    writer.Write(record.submitted);
    writer.Write(record.ended);
    writer.Write(record.result_bytes);
    writer.Write(record.status);
    for (const std::string* text :
         {&record.revision, &record.rpc, &record.request_digest, &record.note, &record.error}) {
      writer.WriteValues(*text);
    }
  });
}

// Nothing if it is from a newer version.
std::optional<JobRecord> FromRecord(const Record& stored) {
  BytesReader reader(stored.content);
  if (reader.Read<std::uint64_t>() > kNewestVersion) return std::nullopt;
  JobRecord record;
  std::tie(record.owner, record.name) = SplitOwnedName(stored.name);
  record.state = reader.ReadFlag() ? State::kEnded : State::kRunning;
  record.submitted = reader.Read<double>();
  record.ended = reader.Read<double>();
  record.result_bytes = reader.Read<std::uint64_t>();
  record.status = reader.Read<std::int64_t>();
  for (std::string* text :
       {&record.revision, &record.rpc, &record.request_digest, &record.note, &record.error}) {
    *text = ReadText(reader);
  }
  return record;
}

JobRecord RequireReadable(const Record& stored, const std::string& name) {
  if (std::optional<JobRecord> record = FromRecord(stored)) return *std::move(record);
  Fail(ErrorCode::kDamaged, "name: '{}'; a newer version of hcov wrote this job", name);
}

[[noreturn]] void NotFound(const std::string& name) {
  throw Refusal(Refusal::Reason::kNotFound,
                fmt::format("name: '{}'; this user has no such job", name));
}

[[noreturn]] void Taken(const std::string& name) {
  throw Busy(fmt::format("name: '{}'; another call is submitting this job", name));
}

}  // namespace

double SecondsSince1970() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

std::optional<JobRecord> JobRegistry::Read(const User& user, const std::string& name) const {
  CheckName(name);
  if (store_ == nullptr) {
    const std::lock_guard lock(mutex_);
    const auto found = in_memory_.find(RecordName(user, name));
    return found != in_memory_.end() ? std::optional(found->second) : std::nullopt;
  }
  try {
    const std::optional<Record> stored = store_->GetRecord(RecordName(user, name));
    return stored ? std::optional(RequireReadable(*stored, name)) : std::nullopt;
  } catch (const StoreError& error) {
    // The store has logged the path.
    Fail(ErrorCode::kDamaged, "name: '{}'; {}", name, error.cause());
  }
}

bool JobRegistry::HasLostItsServer(const JobRecord& record) const {
  return store_ != nullptr && record.state == State::kRunning && !store_->IsAlive(record.revision);
}

std::optional<JobRecord> JobRegistry::Find(const User& user, const std::string& name) const {
  std::optional<JobRecord> record = Read(user, name);
  if (!record || !HasLostItsServer(*record)) return record;
  // It may have ended between the two looks.
  record = Read(user, name);
  if (record && HasLostItsServer(*record)) record->state = State::kCutOff;
  return record;
}

JobRecord JobRegistry::Get(const User& user, const std::string& name) const {
  if (std::optional<JobRecord> record = Find(user, name)) return *std::move(record);
  NotFound(name);
}

std::vector<JobRecord> JobRegistry::List(const User* user) const {
  const auto is_owned = [prefix = OwnedName("job", user, "")](std::string_view name) {
    return name.starts_with(prefix);
  };
  std::vector<JobRecord> owned;
  if (store_ != nullptr) {
    for (const Record& stored : store_->ListRecords(is_owned)) {
      std::optional<JobRecord> record = FromRecord(stored);
      if (record && HasLostItsServer(*record)) record = Find({record->owner}, record->name);
      if (record) owned.push_back(*std::move(record));
    }
  } else {
    const std::lock_guard lock(mutex_);
    for (const auto& [name, record] : in_memory_) {
      if (is_owned(name)) owned.push_back(record);
    }
  }
  std::ranges::stable_sort(owned, {}, &JobRecord::submitted);
  return owned;
}

void JobRegistry::Delete(const User& user, const std::string& name, const Context& context) {
  CheckName(name);
  const auto turn = WaitForTurn(change_mutex_, context);
  if (store_ == nullptr) {
    const std::lock_guard lock(mutex_);
    if (in_memory_.erase(RecordName(user, name)) == 0) NotFound(name);
    return;
  }
  std::string key;
  const auto note = [&](const Record* old) {
    if (old == nullptr) return;
    const JobRecord record = RequireReadable(*old, name);
    key = BlobKey(record, record.state);
  };
  if (!store_->DeleteRecord(RecordName(user, name), note, context)) NotFound(name);
  if (!key.empty()) store_->Remove(key);
}

std::shared_ptr<const void> JobRegistry::Begin(const User& user, JobRecord& record,
                                               const Context& context) {
  record.owner = user.name;
  record.submitted = SecondsSince1970();
  const auto turn = WaitForTurn(change_mutex_, context);
  CheckRoom(user, record);
  if (store_ != nullptr) {
    auto life = store_->ShowAlive(record.revision);
    store_->PutRecord(
        RecordName(user, record.name), ToContent(record), {{BlobKey(record, State::kRunning), ""}},
        [&](const Record* /*existing*/) { Taken(record.name); }, context);
    return life;
  }
  record.revision = wire::NewId();
  const std::lock_guard lock(mutex_);
  if (!in_memory_.emplace(RecordName(user, record.name), record).second) Taken(record.name);
  return nullptr;
}

void JobRegistry::End(const User& user, JobRecord record, const Store::Saver& results,
                      const Context& context) {
  record.state = State::kEnded;
  record.ended = SecondsSince1970();
  record.result_bytes = MeasureContent(results);
  const auto turn = WaitForTurn(change_mutex_, context);
  if (record.result_bytes > 0) CheckRoom(user, record);
  if (store_ != nullptr) {
    store_->SwapBlob(RecordName(user, record.name), ToContent(record),
                     BlobKey(record, State::kRunning),
                     {BlobKey(record, State::kEnded), {}, results}, context);
    return;
  }
  const auto bytes = static_cast<double>(record.result_bytes);
  const auto room = cache_.Reserve(fmt::format("job: results of {} bytes", bytes), bytes, context);
  record.results = Share(SaveToBytes(results));
  cache_.Count({record.results, record.result_bytes});
  const std::lock_guard lock(mutex_);
  const auto found = in_memory_.find(RecordName(user, record.name));
  if (found != in_memory_.end() && found->second.revision == record.revision)
    found->second = record;
}

void JobRegistry::ReadResults(const User& user, const JobRecord& record, const Store::Loader& read,
                              const Context& context) const {
  if (store_ == nullptr) {
    BytesReader reader(*record.results);
    return read(reader);
  }
  if (store_->Load(BlobKey(record, State::kEnded), read, context.is_cancelled)) return;
  Get(user, record.name);
  Fail(ErrorCode::kDamaged,
       "name: '{}'; the store has lost its results; restore them from a backup, or submit it again",
       record.name);
}

void JobRegistry::CheckRoom(const User& user, const JobRecord& changed) const {
  Usage usage("job", "jobs");
  usage.Add(changed.bytes(), true);
  for (const JobRecord& other : List(store_ != nullptr ? &user : nullptr)) {
    const bool is_owned = other.owner == user.name;
    if (!is_owned || other.name != changed.name) usage.Add(other.bytes(), is_owned);
  }
  usage.RequireWithin(user.quota.result_bytes, store_ ? Quota::kUnlimited : memory_limit_);
}

}  // namespace hcov::server

#include "server/auth/job_registry.h"

#include <algorithm>
#include <tuple>

#include "core/base/error.h"
#include "proto/wire.h"
#include "server/store/bytes.h"
#include "server/store/turn.h"

namespace hcov::server {
namespace {

using State = JobRecord::State;

constexpr std::uint64_t kNewestVersion = 1;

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

[[noreturn]] void Taken(const std::string& name) {
  throw Busy(fmt::format("name: '{}'; another call is submitting this job", name));
}

}  // namespace

double SecondsSince1970() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

JobRegistry::JobRegistry(Cache& cache, Store* store, std::size_t memory_limit)
    : cache_(cache),
      store_(store),
      memory_limit_(memory_limit),
      records_("job", store, FromRecord) {}

bool JobRegistry::HasLostItsServer(const JobRecord& record) const {
  return store_ != nullptr && record.state == State::kRunning && !store_->IsAlive(record.revision);
}

std::optional<JobRecord> JobRegistry::Find(const User& user, const std::string& name) const {
  std::optional<JobRecord> record = records_.Find(user, name);
  if (!record || !HasLostItsServer(*record)) return record;
  // It may have ended between the two looks.
  record = records_.Find(user, name);
  if (record && HasLostItsServer(*record)) record->state = State::kCutOff;
  return record;
}

JobRecord JobRegistry::Get(const User& user, const std::string& name) const {
  if (std::optional<JobRecord> record = Find(user, name)) return *std::move(record);
  records_.NotFound(name);
}

std::vector<JobRecord> JobRegistry::List(const User* user) const {
  std::vector<JobRecord> owned;
  for (JobRecord& listed : records_.List(user)) {
    std::optional<JobRecord> record =
        HasLostItsServer(listed) ? Find({listed.owner}, listed.name) : std::move(listed);
    if (record) owned.push_back(*std::move(record));
  }
  std::ranges::stable_sort(owned, {}, &JobRecord::submitted);
  return owned;
}

void JobRegistry::Delete(const User& user, const std::string& name, const Context& context) {
  CheckName(name);
  const auto turn = WaitForTurn(change_mutex_, context);
  const auto own_key = [](const JobRecord& record) { return BlobKey(record, record.state); };
  records_.Delete(user, name, own_key, context);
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
        records_.RecordName(user, record.name), ToContent(record),
        {{BlobKey(record, State::kRunning), ""}},
        [&](const Record* /*existing*/) { Taken(record.name); }, context);
    return life;
  }
  record.revision = wire::NewId();
  if (records_.Find(user, record.name)) Taken(record.name);
  records_.KeepInMemory(user, record);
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
    store_->SwapBlob(records_.RecordName(user, record.name), ToContent(record),
                     BlobKey(record, State::kRunning),
                     {BlobKey(record, State::kEnded), {}, results}, context);
    return;
  }
  const auto bytes = static_cast<double>(record.result_bytes);
  const auto room = cache_.Reserve(fmt::format("job: results of {} bytes", bytes), bytes, context);
  record.results = Share(SaveToBytes(results));
  cache_.Count({record.results, record.result_bytes});
  const std::optional<JobRecord> current = records_.Find(user, record.name);
  if (current && current->revision == record.revision) records_.KeepInMemory(user, record);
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
  const Usage usage = records_.UsageWith(user, changed, "jobs");
  usage.RequireWithin(user.quota.result_bytes, store_ ? Quota::kUnlimited : memory_limit_);
}

}  // namespace hcov::server

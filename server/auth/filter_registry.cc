#include "server/auth/filter_registry.h"

#include <random>
#include <tuple>
#include <utility>

#include "core/base/error.h"
#include "server/store/bytes.h"
#include "server/store/format.h"
#include "server/store/turn.h"

namespace hcov::server {
namespace {

constexpr std::uint64_t kNewestVersion = 2;
constexpr std::string_view kStatePrefix = "state/";

std::string StateKey(const FilterRecord& record) {
  return std::string(kStatePrefix) + record.revision;
}

void Revise(FilterRecord& record, const std::string& state) {
  std::random_device random;
  record.revision = fmt::format("{:08x}{:08x}{:08x}{:08x}", random(), random(), random(), random());
  record.state_bytes = state.size();
}

std::string ToContent(const FilterRecord& record) {
  return SaveToBytes([&](Writer& writer) {
    writer.Write(record.version);
    writer.Write(record.setup_bytes);
    writer.Write(record.state_bytes);
    writer.WriteValues(record.revision);
    writer.WriteValues(record.last_request);
    writer.WriteValues(record.summary);
    writer.WriteValues(record.description);
    writer.WriteBytes(record.route.data(), record.route.size());
  });
}

// Nothing if it is from a newer version.
std::optional<FilterRecord> FromRecord(const Record& stored) {
  BytesReader reader(stored.content);
  const auto version = reader.Read<std::uint64_t>();
  if (version > kNewestVersion) return std::nullopt;
  FilterRecord record;
  std::tie(record.owner, record.name) = SplitOwnedName(stored.name);
  record.version = version;
  record.setup_bytes = reader.Read<std::uint64_t>();
  record.state_bytes = reader.Read<std::uint64_t>();
  record.revision = ReadText(reader);
  record.last_request = ReadText(reader);
  record.summary = ReadText(reader);
  record.description = ReadText(reader);
  record.route = store::ReadRemainingBytes(reader);
  return record;
}

void RequireRevision(const std::optional<FilterRecord>& current, const std::string& revision) {
  if (!current || current->revision != revision) throw FilterChanged();
}

}  // namespace

FilterRegistry::FilterRegistry(Cache& cache, Uploads& uploads, Store* store,
                               std::size_t memory_limit)
    : cache_(cache),
      uploads_(uploads),
      store_(store),
      memory_limit_(memory_limit),
      records_("filter", store, FromRecord) {}

std::optional<FilterRecord> FilterRegistry::Find(const User& user, const std::string& name) const {
  return records_.Find(user, name);
}

FilterRecord FilterRegistry::Get(const User& user, const std::string& name) const {
  if (std::optional<FilterRecord> record = Find(user, name)) return *std::move(record);
  records_.NotFound(name);
}

std::vector<FilterRecord> FilterRegistry::List(const User* user) const {
  return records_.List(user);
}

void FilterRegistry::Delete(const User& user, const std::string& name, const Context& context) {
  CheckName(name);
  const auto turn = WaitForTurn(change_mutex_, context);
  records_.Delete(user, name, StateKey, context);
}

SharedBytes FilterRegistry::LoadState(const User& user, const FilterRecord& record) const {
  if (store_ == nullptr) return record.state;
  if (SharedBytes state = store_->LoadBytes(StateKey(record))) return state;
  RequireRevision(Find(user, record.name), record.revision);
  Fail(ErrorCode::kDamaged,
       "name: '{}'; the store has lost its state; restore it from a backup, or delete the filter",
       record.name);
}

FilterRecord FilterRegistry::Create(const User& user, FilterRecord record, const HeldArrays& arrays,
                                    std::string state, const Context& context) {
  CheckName(record.name);
  record.owner = user.name;
  record.setup_bytes = record.description.size() + TotalBytes(arrays);
  Revise(record, state);
  const auto turn = WaitForTurn(change_mutex_, context);
  if (Find(user, record.name)) throw FilterChanged();
  CheckRoom(user, record);
  if (store_ == nullptr) {
    record.held = ShareAll(uploads_, arrays, context);
    KeepInMemory(user, record, std::move(state));
    return record;
  }
  std::vector<Store::HeldBlob> blobs = ToBlobs(arrays);
  blobs.push_back({StateKey(record), state});
  store_->PutRecord(
      records_.RecordName(user, record.name), ToContent(record), blobs,
      [](const Record* /*existing*/) { throw FilterChanged(); }, context);
  return record;
}

FilterRecord FilterRegistry::Advance(const User& user, FilterRecord record, std::string state,
                                     const Context& context) {
  const FilterRecord old = record;
  Revise(record, state);
  const auto turn = WaitForTurn(change_mutex_, context);
  RequireRevision(Find(user, record.name), old.revision);
  // Lowering a quota does not stop a filter that no longer grows.
  const bool is_limited = store_ == nullptr || user.quota.filter_bytes != Quota::kUnlimited;
  if (is_limited && record.bytes() > old.bytes()) CheckRoom(user, record);
  if (store_ == nullptr) {
    KeepInMemory(user, record, std::move(state));
  } else if (!store_->SwapBlob(records_.RecordName(user, record.name), ToContent(record),
                               StateKey(old), {StateKey(record), state}, context)) {
    throw FilterChanged();
  }
  return record;
}

void FilterRegistry::Sync() const {
  if (store_ != nullptr) store_->SyncRecords();
}

void FilterRegistry::CheckRoom(const User& user, const FilterRecord& changed) const {
  const Usage usage = records_.UsageWith(user, changed, "filters");
  usage.RequireWithin(user.quota.filter_bytes, store_ ? Quota::kUnlimited : memory_limit_);
}

void FilterRegistry::KeepInMemory(const User& user, FilterRecord& record, std::string state) {
  record.state = std::make_shared<const std::string>(std::move(state));
  cache_.Count({record.state, record.state_bytes});
  records_.KeepInMemory(user, record);
}

}  // namespace hcov::server

#include "server/rpc/entries.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/operator/structure.h"
#include "hcov/detail/covariance.h"
#include "hcov/v1/cache.pb.h"
#include "server/auth/refusal.h"
#include "server/cache/memory.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

constexpr std::size_t kShortestId = 8;
// Smaller inputs are listed together, once they add up to the second size.
constexpr std::size_t kLeastListedBytes = 64 << 10;
constexpr std::size_t kLeastListedSum = 1 << 20;

bool IsPrivate(const std::string& user) { return user.starts_with(kPrivateMark); }
std::string NameOf(const std::string& user) { return user.substr(IsPrivate(user) ? 1 : 0); }

bool IsVisible(const EntryStatus& entry, const User& user) {
  return entry.users.contains(user.name) || entry.users.contains(kPrivateMark + user.name) ||
         (user.is_admin && std::ranges::none_of(entry.users, IsPrivate));
}

bool HasControl(const EntryStatus& entry, const User& user) {
  return user.is_admin || std::ranges::all_of(entry.users, [&](const std::string& name) {
           return NameOf(name) == user.name;
         });
}

void RequireControl(const EntryStatus& entry, const User& user, std::string_view action) {
  if (HasControl(entry, user)) return;
  throw Refusal(Refusal::Reason::kPermissionDenied,
                fmt::format("id: {}; others use this entry, so only an admin can {} it",
                            entry.key.substr(0, kShortestId), action));
}

[[noreturn]] void NotFound(const std::string& id) {
  throw Refusal(Refusal::Reason::kNotFound,
                fmt::format("id: {}; this user has no such entry in the server's memory", id));
}

bool IsSmallInput(const EntryStatus& entry) {
  return !IsCostly(entry.info) && entry.bytes < kLeastListedBytes;
}

Key SmallInputsKey() { return MakeKey("small inputs"); }

std::vector<EntryStatus> Visible(std::vector<EntryStatus> entries, const User& user) {
  std::erase_if(entries, [&](const EntryStatus& entry) { return !IsVisible(entry, user); });
  return entries;
}

// What was built, and then the rest.
std::vector<EntryStatus> Listing(const Call& call) {
  std::vector<EntryStatus> listed;
  EntryStatus small = {SmallInputsKey(), {.kind = "input"}};
  small.users = {call.user.name};
  int count = 0;
  for (EntryStatus& entry : Visible(call.state.cache.List(), call.user)) {
    if (!IsSmallInput(entry)) {
      listed.push_back(std::move(entry));
    } else if (HasControl(entry, call.user)) {
      small.bytes += entry.bytes + Shelf::kBookkeepingBytes;
      small.last_use = std::max(small.last_use, entry.last_use);
      ++count;
    }
  }
  std::ranges::stable_partition(listed, IsCostly, &EntryStatus::info);
  small.info.description = fmt::format("{} small inputs and checks", count);
  if (small.bytes >= kLeastListedSum) listed.push_back(std::move(small));
  return listed;
}

EntryStatus Select(Call& call, const std::string& id, std::vector<EntryStatus> entries) {
  RequireIn("id",
            id.size() >= kShortestId && id.size() <= 64 &&
                id.find_first_not_of("0123456789abcdef") == id.npos,
            "'{}'; it must be {} to 64 lower-case hexadecimal digits", id, kShortestId);
  call.fields.emplace_back("entry", id);
  std::erase_if(entries, [&](const EntryStatus& entry) { return !entry.key.starts_with(id); });
  entries.erase(std::ranges::unique(entries, {}, &EntryStatus::key).begin(), entries.end());
  if (entries.empty()) NotFound(id);
  RequireIn("id", entries.size() == 1, "{} fits {} entries; give more digits", id, entries.size());
  return entries.front();
}

void Encode(const EntryStatus& entry, const User& user, v1::CacheEntry& message) {
  message.set_id(entry.key);
  const bool is_input = entry.info.kind.empty();
  message.set_kind(is_input ? "input" : entry.info.kind);
  message.set_description(is_input ? "arrays in the form that the work needs"
                                   : entry.info.description);
  message.set_method(static_cast<v1::Method>(entry.info.method));
  message.set_unknowns(entry.info.unknowns);
  message.set_tolerance(entry.info.tolerance);
  message.set_bytes(entry.bytes);
  message.set_build_seconds(entry.build_seconds);
  message.set_hits(entry.hits);
  const std::chrono::duration<double> idle = std::chrono::system_clock::now() - entry.last_use;
  message.set_idle_seconds(std::max(0.0, idle.count()));
  message.set_pinned(entry.pinned);
  if (!user.is_admin) return;
  for (const std::string& name : entry.users) message.add_users(NameOf(name));
}

void Encode(const Structure& structure, v1::DescribeEntryResponse& response) {
  for (const Structure::Level& level : structure.levels) {
    v1::LevelRanks& message = *response.add_levels();
    message.set_level(level.level);
    message.set_nodes(level.nodes);
    message.set_mean_rank(level.mean_rank);
    message.set_largest_rank(level.largest_rank);
  }
  for (const Structure::Block& block : structure.blocks) {
    v1::Block& message = *response.add_blocks();
    message.set_row(block.first_row);
    message.set_column(block.first_column);
    message.set_rows(block.rows);
    message.set_columns(block.columns);
    if (block.rank != Structure::kDense) message.set_rank(block.rank);
  }
}

}  // namespace

Requester RequesterOf(const Call& call) {
  return {call.user.listed(), call.user.is_private ? call.user.name : ""};
}

void ListEntries(const Call& call,
                 const std::function<void(const v1::ListEntriesResponse&)>& send) {
  for (const EntryStatus& entry : Listing(call)) {
    v1::ListEntriesResponse response;
    Encode(entry, call.user, *response.mutable_entry());
    send(response);
  }
}

void DescribeEntry(Call& call, const std::string& id, v1::DescribeEntryResponse& response) {
  const EntryStatus entry = Select(call, id, Listing(call));
  Encode(entry, call.user, *response.mutable_entry());
  if (entry.info.kind != "operator") return;
  const Cached<Covariance> covariance = call.state.cache.Find(entry.key).As<Covariance>();
  if (!covariance) NotFound(id);
  Encode(DescribeStructure(*covariance.value), response);
}

void PinEntry(Call& call, const std::string& id, bool pinned) {
  const EntryStatus entry = Select(call, id, Listing(call));
  RequireIn("id", entry.key != SmallInputsKey(), "{}; small inputs cannot be pinned", id);
  if (entry.pinned && !pinned) RequireControl(entry, call.user, "unpin");
  if (!call.state.cache.Pin(entry.key, pinned)) NotFound(id);
}

void EvictEntry(Call& call, const std::string& id) {
  Cache& cache = call.state.cache;
  // So that a loop over a listing finds all that it was shown.
  std::vector<EntryStatus> entries = Listing(call);
  for (EntryStatus& gone : Visible(cache.ListTakenAlong(), call.user))
    entries.push_back(std::move(gone));
  if (SmallInputsKey().starts_with(id)) entries.push_back({SmallInputsKey()});
  const EntryStatus entry = Select(call, id, std::move(entries));
  RequireControl(entry, call.user, "evict");
  if (entry.key == SmallInputsKey()) {
    for (const EntryStatus& small : Visible(cache.List(), call.user)) {
      if (IsSmallInput(small) && HasControl(small, call.user)) cache.Evict(small.key);
    }
  }
  cache.Evict(entry.key);
  if (call.state.store) call.state.store->Remove(StoredEntryKey(entry.key));
  ReleaseFreedMemory();
}

}  // namespace hcov::server

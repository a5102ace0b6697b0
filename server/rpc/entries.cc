#include "server/rpc/entries.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/operator/structure.h"
#include "hcov/detail/covariance.h"
#include "hcov/v1/cache.pb.h"
#include "server/auth/refusal.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

// Among an entry's users, this goes before the name of one who came through a private namespace.
// No name can hold it.
constexpr char kPrivateMark = '\n';
constexpr std::size_t kShortestId = 8;

bool IsPrivate(const std::string& user) { return user.starts_with(kPrivateMark); }
std::string NameOf(const std::string& user) { return user.substr(IsPrivate(user) ? 1 : 0); }

bool IsVisible(const EntryStatus& entry, const User& user) {
  return entry.users.contains(user.name) || entry.users.contains(kPrivateMark + user.name) ||
         (user.is_admin && std::ranges::none_of(entry.users, IsPrivate));
}

void RequireControl(const EntryStatus& entry, const User& user, std::string_view action) {
  if (user.is_admin || entry.users.size() == 1) return;
  throw Refusal(Refusal::Reason::kPermissionDenied,
                fmt::format("id: {}; others use this entry, so only an admin can {} it",
                            entry.key.substr(0, kShortestId), action));
}

[[noreturn]] void NotFound(const std::string& id) {
  throw Refusal(Refusal::Reason::kNotFound,
                fmt::format("id: {}; this user has no such entry in the server's memory", id));
}

std::vector<EntryStatus> VisibleEntries(const Call& call) {
  std::vector<EntryStatus> entries = call.state.cache.List();
  std::erase_if(entries, [&](const EntryStatus& entry) { return !IsVisible(entry, call.user); });
  return entries;
}

EntryStatus Select(Call& call, const std::string& id) {
  RequireIn("id",
            id.size() >= kShortestId && id.size() <= 64 &&
                id.find_first_not_of("0123456789abcdef") == id.npos,
            "'{}'; it must be {} to 64 lower-case hexadecimal digits", id, kShortestId);
  call.fields.emplace_back("entry", id);
  std::vector<EntryStatus> entries = VisibleEntries(call);
  std::erase_if(entries, [&](const EntryStatus& entry) { return !entry.key.starts_with(id); });
  if (entries.empty()) NotFound(id);
  RequireIn("id", entries.size() == 1, "{} fits {} entries; give more digits", id, entries.size());
  return entries.front();
}

void Encode(const EntryStatus& entry, const User& user, v1::CacheEntry& message) {
  message.set_id(entry.key);
  message.set_kind(entry.info.kind);
  message.set_description(entry.info.description);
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
  const std::string& name = call.user.name;
  return call.is_private ? Requester{kPrivateMark + name, name} : Requester{name, ""};
}

void ListEntries(const Call& call,
                 const std::function<void(const v1::ListEntriesResponse&)>& send) {
  for (const EntryStatus& entry : VisibleEntries(call)) {
    v1::ListEntriesResponse response;
    Encode(entry, call.user, *response.mutable_entry());
    send(response);
  }
}

void DescribeEntry(Call& call, const std::string& id, v1::DescribeEntryResponse& response) {
  const EntryStatus entry = Select(call, id);
  Encode(entry, call.user, *response.mutable_entry());
  if (entry.info.kind != "operator") return;
  const Cached<Covariance> covariance = call.state.cache.Find(entry.key).As<Covariance>();
  if (!covariance) NotFound(id);
  Encode(DescribeStructure(*covariance.value), response);
}

void PinEntry(Call& call, const std::string& id, bool pinned) {
  const EntryStatus entry = Select(call, id);
  if (entry.pinned && !pinned) RequireControl(entry, call.user, "unpin");
  if (!call.state.cache.Pin(entry.key, pinned)) NotFound(id);
}

void EvictEntry(Call& call, const std::string& id) {
  const EntryStatus entry = Select(call, id);
  RequireControl(entry, call.user, "evict");
  call.state.cache.Evict(entry.key);
  if (call.state.store) call.state.store->Remove(StoredEntryKey(entry.key));
}

}  // namespace hcov::server

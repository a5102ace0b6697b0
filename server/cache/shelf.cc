#include "server/cache/shelf.h"

#include <algorithm>
#include <utility>

namespace hcov::server {
namespace {

using Clock = std::chrono::system_clock;

// Without a floor under their size, tiny entries would be worth too much ever to age out.
constexpr std::size_t kLeastWeighedBytes = 1 << 20;
constexpr std::chrono::seconds kSuppliedGrace(10);

// Dropping an entry that a request or another entry holds would free nothing.
bool IsEvictable(const Shelf::Item& item) {
  return !item.status.pinned && item.entry.value.use_count() == 1;
}

bool IsAwaited(const Shelf::Item& item) {
  return item.supplied && Clock::now() - item.status.last_use < kSuppliedGrace;
}

}  // namespace

const Shelf::Item* Shelf::Peek(const Key& key) const {
  const auto found = slots_.find(key);
  return found == slots_.end() ? nullptr : &found->second.item;
}

void Shelf::Add(Item item) {
  const auto [added, is_new] = slots_.try_emplace(item.status.key);
  if (!is_new) return;
  Slot& slot = added->second;
  slot.item = std::move(item);
  slot.item.status.bytes = slot.item.entry.bytes;
  slot.item.status.last_use = Clock::now();
  try {
    slot.place = order_.emplace(WorthOf(slot.item), &slot.item);
  } catch (...) {
    slots_.erase(added);
    throw;
  }
  bytes_ += slot.item.entry.bytes + kBookkeepingBytes;
}

const Shelf::Item* Shelf::Touch(const Key& key, const std::string* user) {
  const auto found = slots_.find(key);
  if (found == slots_.end()) return nullptr;
  auto& [item, place] = found->second;
  auto node = order_.extract(place);
  node.key() = WorthOf(item);
  place = order_.insert(std::move(node));
  item.status.last_use = Clock::now();
  if (user != nullptr) {
    ++item.status.hits;
    if (!user->empty()) item.status.users.insert(*user);
  }
  for (const Key& base : item.bases) Touch(base, user);
  return &item;
}

void Shelf::SetPinned(const Key& key, bool pinned) {
  Item& item = slots_.at(key).item;
  if (std::exchange(item.status.pinned, pinned) == pinned) return;
  if (pinned) {
    pinned_bytes_ += item.entry.total_bytes();
  } else {
    pinned_bytes_ -= item.entry.total_bytes();
  }
}

std::vector<EntryStatus> Shelf::List() const {
  std::vector<EntryStatus> listed;
  listed.reserve(slots_.size());
  for (const auto& [key, slot] : slots_) listed.push_back(slot.item.status);
  return listed;
}

Shelf::Removed Shelf::Remove(const Key& key, std::deque<EntryStatus>& holders) {
  Removed removed;
  for (std::vector<Key> pending = {key}; !pending.empty();) {
    const Key next = std::move(pending.back());
    pending.pop_back();
    if (!slots_.contains(next)) continue;
    for (const auto& [holder, slot] : slots_) {
      if (std::ranges::count(slot.item.bases, next) > 0) pending.push_back(holder);
    }
    if (next != key) holders.push_back(slots_.at(next).item.status);
    Retire(removed.emplace_back(Take(next)));
  }
  return removed;
}

void Shelf::Retire(const Entry& entry) {
  retired_.push_back({entry.value, entry.bytes});
  bytes_ += entry.bytes;
}

Shelf::Removed Shelf::EvictTowards(std::size_t target) {
  ForgetRetired();
  Removed removed;
  for (const bool spare_awaited : {true, false}) {
    for (auto next = order_.begin(); bytes_ > target && next != order_.end();) {
      const auto [worth, item] = *next++;
      if (!IsEvictable(*item) || (spare_awaited && IsAwaited(*item))) continue;
      evicted_worth_ = std::max(evicted_worth_, worth);
      if (removed.emplace_back(Take(item->status.key)).inherited_bytes > 0) return removed;
    }
  }
  return removed;
}

bool Shelf::MayShrinkTo(std::size_t target) {
  ForgetRetired();
  for (auto next = order_.begin(); bytes_ > target && next != order_.end(); ++next) {
    const Item& item = *next->second;
    // What an entry holds may have bookkeeping of its own, to any depth.
    const std::size_t records = item.bases.empty() ? 1 : 64;
    if (IsEvictable(item)) target += item.entry.total_bytes() + records * kBookkeepingBytes;
  }
  return bytes_ <= target;
}

void Shelf::ForgetRetired() {
  std::erase_if(retired_, [&](const Retired& retired) {
    if (!retired.value.expired()) return false;
    bytes_ -= retired.bytes;
    return true;
  });
}

double Shelf::WorthOf(const Item& item) const {
  const std::size_t bytes = std::max(item.entry.total_bytes(), kLeastWeighedBytes);
  return evicted_worth_ + item.status.build_seconds / static_cast<double>(bytes);
}

Shelf::Entry Shelf::Take(const Key& key) {
  SetPinned(key, false);
  const auto found = slots_.find(key);
  Entry entry = std::move(found->second.item.entry);
  bytes_ -= entry.bytes + kBookkeepingBytes;
  order_.erase(found->second.place);
  slots_.erase(found);
  return entry;
}

}  // namespace hcov::server

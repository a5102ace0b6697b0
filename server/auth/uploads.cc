#include "server/auth/uploads.h"

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/digest/sha256.h"
#include "proto/wire.h"
#include "server/cache/memory.h"
#include "server/store/store.h"

namespace hcov::server {
namespace {

// Bounds the memory of a ledger, however small its uploads are.
constexpr std::size_t kMostClaims = 20000;
constexpr std::size_t kRoomAtATime = 1 << 20;

void CheckDigest(std::string_view field, std::string_view digest) {
  Require(digest.size() == 64 && digest.find_first_not_of("0123456789abcdef") == digest.npos,
          "{}: digest '{:.80}'; it must be a SHA-256 as 64 lower-case hexadecimal digits", field,
          digest);
}

Key UploadKey(std::string_view digest) { return MakeKey("upload", digest); }

// A blob under this key carries a claim over a restart, and to other servers on the store.
std::string ClaimKey(const std::string& user, const std::string& digest) {
  return "owner/" + digest + "/" + user;
}

EntryInfo InfoOf(std::size_t bytes) {
  return {.kind = kUploadKind, .description = fmt::format("an array of {} numbers", bytes / 8)};
}

// `make_room` is told how many bytes there are about to be.
SharedBytes ReadAll(const Uploads::Header& header, const Uploads::Source& next,
                    const std::function<void(std::size_t)>& make_room) {
  const auto bytes = std::make_shared<std::string>();
  bytes->reserve(header.size);
  while (const auto piece = next()) {
    Require(std::ssize(*piece) <= header.size - std::ssize(*bytes),
            "upload: {} bytes or more; it must have the stated size, {}",
            bytes->size() + piece->size(), header.size);
    make_room(bytes->size() + piece->size());
    bytes->append(*piece);
  }
  Require(std::ssize(*bytes) == header.size, "upload: {} bytes; it must have the stated size, {}",
          bytes->size(), header.size);
  const std::string actual = Sha256(*bytes);
  Require(actual == header.digest, "upload: bytes with digest {}; it must be the stated one, {}",
          actual, header.digest);
  return bytes;
}

}  // namespace

SharedBytes Uploads::InMemory(const std::string& digest, const User* user) {
  const Key key = UploadKey(digest);
  if (const Cache::Entry entry =
          user != nullptr ? cache_.Find(key, user->listed()) : cache_.Find(key))
    return entry.As<std::string>().value;
  const std::lock_guard lock(mutex_);
  const auto found = shared_.find(digest);
  return found != shared_.end() ? found->second.lock() : nullptr;
}

// Returns the copy that the server holds, which is an earlier one if there is one.
SharedBytes Uploads::Keep(const std::string& digest, const SharedBytes& bytes, const User* user) {
  if (SharedBytes kept = InMemory(digest, user)) return kept;
  cache_.Insert(UploadKey(digest), {bytes, bytes->size()}, InfoOf(bytes->size()));
  const SharedBytes kept = InMemory(digest, user);
  return kept ? kept : bytes;
}

void Uploads::Receive(const User& user, const Header& header, const Source& next,
                      const Context& context) {
  CheckDigest("upload", header.digest);
  Require(header.size >= 0 && header.size % 8 == 0,
          "upload: size {}; it must be a multiple of 8, and 0 or more", header.size);
  const auto size = static_cast<std::size_t>(header.size);
  if (size > user.quota.uploaded_bytes) {
    Fail(ErrorCode::kResourceExhausted, "upload: {} bytes; this user's quota of uploads is {}",
         size, FormatBytes(static_cast<double>(user.quota.uploaded_bytes)));
  }
  ExpireOneOffs();
  ExpectedUploads::Arrival arrival(expected_, user.name, header.digest);
  const auto reserve = [&, what = fmt::format("upload: {} bytes", size)](std::size_t bytes) {
    return cache_.Reserve(what, static_cast<double>(bytes), context);
  };
  // Room that is released stays with the call unless its client stalls, so the rest is asked for
  // each time, and only what is being filled is held.
  static_cast<void>(reserve(size));
  std::vector<std::unique_ptr<Cache::Reservation>> rooms;
  std::size_t held = 0;
  const auto make_room = [&](std::size_t needed) {
    if (needed <= held) return;
    static_cast<void>(reserve(size - held));
    const std::size_t more = std::min(size - held, std::max(needed - held, kRoomAtATime));
    rooms.emplace_back(new Cache::Reservation(reserve(more)));
    held += more;
  };
  // Even bytes that the server holds must all arrive: they are the proof of the claim.
  const SharedBytes bytes = Keep(header.digest, ReadAll(header, next, make_room), &user);
  arrival.Complete(bytes);
  Grant(user, {header.digest, size, header.one_off});
  if (store_ == nullptr || header.one_off) return;
  // The token tells calls that lack memory to wait for the write, rather than give up.
  store_->PutLater(ArrayKey(header.digest), bytes,
                   [view = std::string_view(*bytes), token = cache_.BackgroundToken()](
                       Writer& writer) { writer.WriteBytes(view.data(), view.size()); });
  store_->PutLater(ClaimKey(user.name, header.digest), std::make_shared<const std::string>());
}

std::vector<std::string> Uploads::FindMissing(const User& user,
                                              const std::vector<std::string>& digests) {
  std::vector<std::string> missing;
  HeldUploads arrays;
  for (const std::string& digest : digests) {
    CheckDigest("digests", digest);
    arrays[digest] = MayName(user, digest) ? InMemory(digest) : nullptr;
    if (!arrays[digest] && !Has(user, "digests", digest)) missing.push_back(digest);
  }
  expected_.Expect(user.name, std::move(arrays));
  return missing;
}

bool Uploads::Has(const User& user, std::string_view field, const std::string& digest) {
  CheckDigest(field, digest);
  return MayName(user, digest) &&
         (InMemory(digest) || (store_ != nullptr && store_->Contains(ArrayKey(digest))));
}

SharedBytes Uploads::Find(const User& user, std::string_view field, const std::string& digest,
                          const Context& context) {
  CheckDigest(field, digest);
  SharedBytes bytes = MayName(user, digest) ? Load(digest, context) : nullptr;
  if (bytes) InMemory(digest, &user);
  return bytes;
}

SharedBytes Uploads::Load(const std::string& digest, const Context& context) {
  if (SharedBytes bytes = InMemory(digest)) return bytes;
  const auto size = store_ != nullptr ? store_->SizeOf(ArrayKey(digest)) : std::nullopt;
  if (!size) return nullptr;
  struct Lost : std::exception {};
  const auto load = [&](const Context& shared) -> Cache::Entry {
    const auto room =
        cache_.Reserve(fmt::format("upload: {} bytes", *size), static_cast<double>(*size), shared);
    const SharedBytes bytes = store_->LoadBytes(ArrayKey(digest));
    if (!bytes) throw Lost();
    return {bytes, bytes->size()};
  };
  try {
    return cache_.GetOrBuild(UploadKey(digest), context, load, InfoOf(*size))
        .As<std::string>()
        .value;
  } catch (const Lost&) {
    return nullptr;
  }
}

SharedBytes Uploads::Share(const std::string& digest, std::string_view bytes,
                           const Context& context) {
  SharedBytes kept = Load(digest, context);
  if (!kept) {
    cache_.RequireFits(fmt::format("model: an array of {} bytes", bytes.size()),
                       static_cast<double>(bytes.size()));
    kept = Keep(digest, std::make_shared<const std::string>(bytes), nullptr);
  }
  const std::lock_guard lock(mutex_);
  std::erase_if(shared_, [](const auto& array) { return array.second.expired(); });
  shared_[digest] = kept;
  return kept;
}

bool Uploads::MayName(const User& user, const std::string& digest) {
  ExpireOneOffs();
  if (Renew(user, digest)) return true;
  if (store_ == nullptr || !store_->LoadBytes(ClaimKey(user.name, digest))) return false;
  const std::optional<std::uint64_t> size = store_->SizeOf(ArrayKey(digest));
  if (!size || *size > user.quota.uploaded_bytes) return false;
  Grant(user, {digest, *size});
  return true;
}

bool Uploads::Renew(const User& user, const std::string& digest) {
  const std::lock_guard lock(mutex_);
  Ledger& ledger = ledgers_[user.name];
  const auto found = ledger.by_digest.find(digest);
  if (found == ledger.by_digest.end()) return false;
  found->second->last_use = Clock::now();
  ledger.claims.splice(ledger.claims.end(), ledger.claims, found->second);
  return true;
}

void Uploads::Grant(const User& user, Claim claim) {
  std::vector<Lapse> lapses;
  {
    const std::lock_guard lock(mutex_);
    Ledger& ledger = ledgers_[user.name];
    if (const auto old = ledger.by_digest.find(claim.digest); old != ledger.by_digest.end()) {
      claim.one_off &= Revoke(user.name, old->second).claim.one_off;
    }
    ++claimants_[claim.digest];
    ledger.bytes += claim.size;
    ledger.by_digest[claim.digest] = ledger.claims.insert(ledger.claims.end(), claim);
    while (ledger.bytes > user.quota.uploaded_bytes || ledger.claims.size() > kMostClaims) {
      lapses.push_back(Revoke(user.name, ledger.claims.begin()));
    }
  }
  Discard(lapses);
}

Uploads::Lapse Uploads::Revoke(const std::string& user, std::list<Claim>::iterator claim) {
  Lapse lapse = {user, *claim, --claimants_[claim->digest] == 0};
  if (lapse.was_last) claimants_.erase(claim->digest);
  Ledger& ledger = ledgers_[user];
  ledger.bytes -= claim->size;
  ledger.by_digest.erase(claim->digest);
  ledger.claims.erase(claim);
  return lapse;
}

void Uploads::ExpireOneOffs() {
  std::vector<Lapse> lapses;
  {
    const std::lock_guard lock(mutex_);
    const Clock::time_point now = Clock::now();
    if (now < next_expiry_) return;
    next_expiry_ = now + one_off_life_ / 32;
    for (auto& [user, ledger] : ledgers_) {
      auto next = ledger.claims.begin();
      while (next != ledger.claims.end() && now - next->last_use > one_off_life_) {
        const auto claim = next++;
        if (claim->one_off) lapses.push_back(Revoke(user, claim));
      }
    }
  }
  Discard(lapses);
}

void Uploads::Discard(const std::vector<Lapse>& lapses) {
  for (const auto& [user, claim, was_last] : lapses) {
    if (was_last) cache_.Evict(UploadKey(claim.digest));
    if (store_ == nullptr || claim.one_off) continue;
    store_->Remove(ClaimKey(user, claim.digest));
    if (was_last) store_->Remove(ArrayKey(claim.digest));
  }
}

}  // namespace hcov::server

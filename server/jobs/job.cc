#include "server/jobs/job.h"

#include "core/base/archive.h"
#include "core/base/error.h"
#include "server/jobs/merger.h"

namespace hcov::server {

std::string_view CacheOutcomeName(CacheOutcome outcome) {
  if (outcome == CacheOutcome::kMemory) return "memory";
  return outcome == CacheOutcome::kDisk ? "disk" : "built";
}

std::string StoredEntryKey(const Key& key) {
  return fmt::format("entry/{}/{}", kArchiveVersion, key);
}

Key Job::Scoped(const Key& key) const {
  const std::string& space = requester_.key_namespace;
  return space.empty() ? key : MakeKey("private", space, key);
}

void Job::RequireFits(std::string_view what, double bytes) const {
  cache_.RequireFits(what, bytes);
}

Lease Job::Reserve(std::string_view what, double bytes) const {
  // A reservation cannot move, as make_shared would need.
  return Lease(new Cache::Reservation(cache_.Reserve(what, bytes, context())));
}

bool Job::Has(const Key& key, Place place) const {
  if (place == Place::kMemory) return static_cast<bool>(cache_.Find(Scoped(key)));
  return store_ != nullptr && store_->Contains(StoredEntryKey(Scoped(key)));
}

void Job::MarkUsed(const Key& key) const {
  if (store_ != nullptr) store_->Touch(StoredEntryKey(Scoped(key)));
}

Job::Entry Job::Find(const Key& key, const EntryInfo& info) {
  Entry entry = cache_.Find(Scoped(key), requester_.user);
  if (entry && !info.kind.empty()) MarkUsed(key);
  return entry;
}

Job::Entry Job::Add(const Key& key, const EntryInfo& info, const Maker& make) {
  const Context* const own = context_;
  bool made_nothing = false;
  const auto build = [&](const Context& shared) {
    context_ = &shared;
    Entry entry = make();
    made_nothing = !entry;
    // This lets the requests that wait for the entry try in their own way.
    if (made_nothing) Fail(ErrorCode::kCancelled, "cancelled");
    return entry;
  };
  Entry entry;
  try {
    entry = cache_.GetOrBuild(Scoped(key), *own, build, info, requester_.user);
  } catch (...) {
    context_ = own;
    if (!made_nothing) throw;
  }
  context_ = own;
  return entry;
}

bool Job::Load(const Key& key, std::string_view what, double bytes,
               const std::function<bool(Reader&)>& load) {
  if (store_ == nullptr) return false;
  const std::string stored = StoredEntryKey(Scoped(key));
  const std::optional<std::uint64_t> size = store_->SizeOf(stored);
  if (!size) return false;
  bytes = std::max(bytes, static_cast<double>(*size));
  // A server with more memory may have saved it, and a build here may be leaner.
  if (!Fits(bytes)) return false;
  const auto room = Reserve(what, bytes);
  context_->Report("loading", 0);
  bool serves = false;
  if (!store_->Load(
          stored, [&](Reader& reader) { serves = load(reader); }, context_->is_cancelled)) {
    return false;
  }
  if (serves) {
    report_.cache = std::max(report_.cache, CacheOutcome::kDisk);
  } else {
    store_->Remove(stored);
  }
  return serves;
}

void Job::Save(const Key& key, const std::shared_ptr<const void>& value,
               const std::function<void(Writer&)>& save) {
  if (store_ == nullptr) return;
  store_->PutLater(StoredEntryKey(Scoped(key)), value,
                   [token = cache_.BackgroundToken(), save](Writer& writer) { save(writer); });
}

void Job::RunInTurn(const Key& key, const std::function<void()>& work) {
  const Key turn = MakeKey("turn", key);
  if (!Has(turn, Place::kMemory)) {
    const double start = Seconds();
    bool first = false;
    try {
      Add(turn, {}, [&] {
        first = true;
        work();
        return Entry{Share(true)};
      });
    } catch (const std::exception&) {
      // Another request's failure may lie in its own data, so this one still tries.
      if (first) throw;
    }
    if (first) return;
    report_.build_seconds += Seconds() - start;
  }
  context().ThrowIfCancelled();
  work();
}

Matrix Job::MultiplyTogether(const void* identity, const Multiplier& multiply,
                             ConstMatrixRef x) const {
  static Merger merger;
  return merger.Apply(identity, multiply, x, context());
}

}  // namespace hcov::server

#include "server/layers/job.h"

#include <algorithm>
#include <utility>

#include "core/base/archive.h"

namespace hcov::server {
namespace {

double SecondsSince(std::chrono::steady_clock::time_point start) {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

template <typename Action>
class AtExit {
 public:
  explicit AtExit(Action action) : action_(std::move(action)) {}
  AtExit(const AtExit&) = delete;
  AtExit& operator=(const AtExit&) = delete;
  ~AtExit() { action_(); }

 private:
  Action action_;
};

}  // namespace

std::string_view CacheOutcomeName(CacheOutcome outcome) {
  if (outcome == CacheOutcome::kMemory) return "memory";
  return outcome == CacheOutcome::kDisk ? "disk" : "built";
}

std::string StoredEntryKey(const Key& key) {
  return fmt::format("entry/{}/{}", kArchiveVersion, key);
}

Context Job::ContextFor(double bytes) const {
  Context context = *context_;
  if (context.memory_limit > 0 && Fits(bytes)) {
    context.memory_limit = std::max(context.memory_limit, static_cast<std::size_t>(bytes));
  }
  return context;
}

Key Job::Scoped(const Key& key) const {
  const std::string& space = requester_.key_namespace;
  return space.empty() ? key : MakeKey("private", space, key);
}

Cache::Reservation Job::Reserve(std::string_view what, double bytes) const {
  return cache_.Reserve(what, bytes, *context_);
}

bool Job::Fits(double bytes) const {
  try {
    cache_.RequireFits("", bytes);
    return true;
  } catch (const Error&) {
    return false;
  }
}

bool Job::Has(const Key& key, Place place) const {
  if (place == Place::kMemory) return static_cast<bool>(cache_.Find(Scoped(key)));
  return store_ != nullptr && store_->Contains(StoredEntryKey(Scoped(key)));
}

void Job::MarkUsed(const Key& key) const {
  if (store_ != nullptr) store_->Touch(StoredEntryKey(Scoped(key)));
}

Cache::Entry Job::GetEntry(const Key& key, const EntryInfo& info, const Maker& make) {
  const Key scoped = Scoped(key);
  if (Cache::Entry entry = cache_.Find(scoped, requester_.user)) {
    if (!info.kind.empty()) MarkUsed(key);
    return entry;
  }
  // Builds nest. Setting the total, rather than adding to it, counts each moment once.
  const AtExit count_time([this, before = report_.build_seconds, start = Clock::now()] {
    report_.build_seconds = before + SecondsSince(start);
  });
  bool made_nothing = false;
  try {
    return Share(scoped, info, [&] {
      Cache::Entry entry = make();
      made_nothing = !entry;
      // This lets the requests that wait for the entry try in their own way.
      if (made_nothing) Fail(ErrorCode::kCancelled, "cancelled");
      return entry;
    });
  } catch (const Error&) {
    if (!made_nothing) throw;
    return {};
  }
}

Cache::Entry Job::Share(const Key& scoped, const EntryInfo& info, const Maker& make) {
  const auto build = [&](const Context& shared) {
    const AtExit restore([this, own = std::exchange(context_, &shared)] { context_ = own; });
    return make();
  };
  return cache_.GetOrBuild(scoped, *context_, build, info, requester_.user);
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

void Job::Save(const Key& key, const std::shared_ptr<const void>& value, Store::Saver save) {
  report_.cache = CacheOutcome::kBuilt;
  if (store_ == nullptr) return;
  store_->PutLater(
      StoredEntryKey(Scoped(key)), value,
      [token = cache_.BackgroundToken(), save = std::move(save)](Writer& writer) { save(writer); });
}

void Job::RunInTurn(const Key& key, const std::function<void()>& work) {
  const Key turn = Scoped(MakeKey("turn", key));
  if (!cache_.Find(turn)) {
    const Clock::time_point start = Clock::now();
    bool first = false;
    try {
      Share(turn, {}, [&] {
        first = true;
        work();
        return MakeCached(true).As<void>();
      });
    } catch (const std::exception&) {
      // Another request's failure may lie in its own data, so this one still tries.
      if (first) throw;
    }
    if (first) return;
    report_.build_seconds += SecondsSince(start);
  }
  context_->ThrowIfCancelled();
  work();
}

void Job::Conclude(Method method, std::size_t bytes, double error, double tolerance) {
  // Rounding the answer to doubles leaves this much, even where the sampled rows agree exactly.
  error = std::max(error, 0x1p-53);
  // What is quicker to build than to read is never saved, and must not hide that the rest was.
  if (built_cheaply_ && report_.cache == CacheOutcome::kMemory) {
    report_.cache = CacheOutcome::kBuilt;
  }
  report_.method = method;
  report_.bytes = bytes;
  report_.error_estimate = error;
  report_.compute_seconds = std::max(0.0, SecondsSince(start_) - report_.build_seconds);
  if (error <= tolerance) return;
  Warn(fmt::format("tolerance: {:g} was not met; rounding stops the estimated error at {:.1e}",
                   tolerance, error));
}

}  // namespace hcov::server

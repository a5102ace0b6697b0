#include "core/base/resources.h"

#include "core/base/error.h"
#include "core/base/machine.h"

namespace hcov {

Context Resources::ContextFor(double bytes) const {
  Context context = *context_;
  if (context.memory_limit > 0 && Fits(bytes)) {
    context.memory_limit = std::max(context.memory_limit, static_cast<std::size_t>(bytes));
  }
  return context;
}

bool Resources::Fits(double bytes) const {
  try {
    RequireFits("", bytes);
    return true;
  } catch (const Error&) {
    return false;
  }
}

std::optional<double> Resources::FirstAtHand(const std::vector<double>& decades,
                                             const std::function<Key(double)>& key_of) const {
  for (const Place place : {Place::kMemory, Place::kDisk}) {
    for (const double decade : decades) {
      if (Has(key_of(decade), place)) return decade;
    }
  }
  return std::nullopt;
}

void Resources::CheckOnce(const Key& key, const std::function<void()>& check) {
  Remember(key, [&] {
    check();
    return true;
  });
}

double Resources::Seconds() const {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start_).count();
}

// Builds nest. Setting the total, rather than adding to it, counts each moment once.
Resources::Entry Resources::TimeEntry(const Key& key, const EntryInfo& info, const Maker& make) {
  if (Entry entry = Find(key, info)) return entry;
  const double not_building = Seconds() - report_.build_seconds;
  try {
    Entry entry = Add(key, info, make);
    report_.build_seconds = Seconds() - not_building;
    return entry;
  } catch (...) {
    report_.build_seconds = Seconds() - not_building;
    throw;
  }
}

void Resources::Conclude(Method method, std::size_t bytes, double error, double tolerance) {
  // Rounding the answer to doubles leaves this much, even where the sampled rows agree exactly.
  error = std::max(error, 0x1p-53);
  // What is quicker to build than to read is never saved, and must not hide that the rest was.
  if (built_unsaved_ && report_.cache == CacheOutcome::kMemory) {
    report_.cache = CacheOutcome::kBuilt;
  }
  report_.method = method;
  report_.bytes = bytes;
  report_.error_estimate = error;
  report_.compute_seconds = std::max(0.0, Seconds() - report_.build_seconds);
  if (error <= tolerance) return;
  Warn(fmt::format("tolerance: {:g} was not met; rounding stops the estimated error at {:.1e}",
                   tolerance, error));
}

OwnResources::OwnResources(const Resources& request, std::string what)
    : Resources(request.context()),
      request_(&request),
      what_(std::move(what)),
      quiet_(request.context().Quiet()) {
  context_ = &quiet_;
}

OwnResources::OwnResources(Resources& request, std::string what, OfSurvey /*tag*/)
    : OwnResources(request, std::move(what)) {
  priors_ = &request;
}

void OwnResources::RequireFits(std::string_view what, double bytes) const {
  if (request_ != nullptr) {
    request_->RequireFits(what, bytes);
    return;
  }
  static const auto memory = static_cast<double>(MachineMemory());
  if (bytes <= memory) return;
  Fail(ErrorCode::kResourceExhausted, "{}; that needs about {} of memory, and the machine has {}",
       what, FormatBytes(bytes), FormatBytes(memory));
}

Lease OwnResources::Reserve(std::string_view what, double bytes) const {
  if (request_ != nullptr) return request_->Reserve(what_, bytes);
  RequireFits(what, bytes);
  return nullptr;
}

bool OwnResources::Has(const Key& key, Place place) const {
  const auto slot = slots_.find(key);
  return place == Place::kMemory && slot != slots_.end() && !slot->second.value.expired();
}

Resources::Entry OwnResources::Find(const Key& key, const EntryInfo& /*info*/) {
  const auto slot = slots_.find(key);
  if (slot == slots_.end()) return {};
  Entry entry = slot->second.sizes;
  entry.value = slot->second.value.lock();
  return entry;
}

Resources::Entry OwnResources::Add(const Key& key, const EntryInfo& info, const Maker& make) {
  latest_.erase(info.kind);
  Entry entry = make();
  if (request_ != nullptr && entry.bytes > 0) {
    const Lease room = Reserve(what_, static_cast<double>(entry.bytes));
    entry.value = {Share(std::pair(room, entry.value)), entry.value.get()};
  }
  if (priors_ != nullptr && !info.kind.empty()) latest_[info.kind] = entry;
  Slot& slot = slots_[key] = {entry.value, entry};
  if (!info.kind.empty() || entry.inherited_bytes > 0) slot.sizes.value.reset();
  return entry;
}

}  // namespace hcov

#include "server/rpc/state.h"

#include "core/base/machine.h"
#include "server/cache/memory.h"
#include "server/metrics/log.h"

namespace hcov::server {
namespace {

std::unique_ptr<Store> OpenStore(const ServerOptions& options) {
  if (options.store.empty()) return nullptr;
  const auto log = [&options](std::string_view message) {
    LogMessage(options, LogLevel::kWarning, std::string(message));
  };
  return std::make_unique<Store>(
      StoreOptions{.directory = options.store, .budget = options.store_size, .log = log});
}

std::vector<Reading> Read(const State& state) {
  const CacheCounters cache = state.cache.counters();
  const SchedulerCounters jobs = state.scheduler.counters();
  std::vector<Reading> readings = {
      {"hcov_calls_in_progress", "Calls admitted and not yet ended", state.admission.calls()},
      {"hcov_jobs_running", "Computing calls at work", jobs.running},
      {"hcov_jobs_waiting", "Computing calls waiting for a turn", jobs.waiting},
      {"hcov_resident_bytes", "Physical memory of the process", ResidentMemory()},
      {"hcov_cache_budget_bytes", "The memory budget", cache.budget_bytes},
      {"hcov_cache_entry_bytes", "Memory of entries and uploads", cache.entry_bytes},
      {"hcov_cache_pinned_bytes", "Memory that pins hold", cache.pinned_bytes},
      {"hcov_cache_reserved_bytes", "Memory set aside for work", cache.reserved_bytes},
      {"hcov_cache_entries", "Entries and uploads in memory", cache.entries},
      {"hcov_cache_waiting", "Calls waiting for memory", cache.waiting},
      {"hcov_cache_hits_total", "Costly entries found in memory", cache.hits},
      {"hcov_cache_misses_total", "Costly entries built or loaded", cache.builds},
      {"hcov_cache_evictions_total", "Entries evicted", cache.evictions}};
  if (!state.store) return readings;
  const StoreCounters store = state.store->counters();
  readings.insert(
      readings.end(),
      {{"hcov_store_bytes", "Size of the store", store.bytes},
       {"hcov_store_budget_bytes", "The disk budget", store.budget},
       {"hcov_store_queued_writes", "Writes that wait", store.queued},
       {"hcov_store_loads_total", "Files loaded", store.loads},
       {"hcov_store_writes_total", "Files written", store.writes},
       {"hcov_store_failed_writes_total", "Writes that failed or had no room", store.failed_writes},
       {"hcov_store_damaged_total", "Files found damaged", store.damaged},
       {"hcov_store_dropped_total", "Files removed to make room", store.dropped}});
  return readings;
}

}  // namespace

State::State(ServerOptions server_options)
    : options(std::move(server_options)),
      cache(options.memory > 0 ? options.memory : MachineMemory(),
            options.is_private && options.memory == 0),
      store(OpenStore(options)) {}

int State::ServeMetrics(const std::string& address) {
  metrics = std::make_unique<Metrics>(address, [this] { return Read(*this); });
  return metrics->port();
}

}  // namespace hcov::server

#pragma once

#include <memory>
#include <string>

#include "server/auth/admission.h"
#include "server/auth/authenticator.h"
#include "server/auth/catalog.h"
#include "server/auth/filter_registry.h"
#include "server/auth/job_registry.h"
#include "server/auth/uploads.h"
#include "server/cache/cache.h"
#include "server/jobs/scheduler.h"
#include "server/jobs/watchdog.h"
#include "server/metrics/metrics.h"
#include "server/options.h"
#include "server/rpc/detached.h"
#include "server/rpc/tasks.h"
#include "server/store/store.h"

namespace hcov::server {

/// All that a server's calls share. Each part may use those above it.
struct State {
  explicit State(ServerOptions server_options);

  /// Call it before serving. Returns the port.
  int ServeMetrics(const std::string& address);

  const ServerOptions options;
  Authenticator authenticator{options};
  Admission admission{options.max_calls};
  Cache cache;
  const std::unique_ptr<Store> store;  ///< Null for none.
  Scheduler scheduler;
  Uploads uploads{cache, store.get()};
  Catalog catalog{uploads, store.get(), cache.budget() / 4};
  FilterRegistry filters{cache, uploads, store.get(), cache.budget() / 4};
  JobRegistry jobs{cache, store.get(), cache.budget() / 4};
  Tasks tasks;
  Watchdog watchdog{cache, options.is_private, [this] {
                      tasks.Tend();
                      uploads.expected().Expire();
                    }};
  std::unique_ptr<Metrics> metrics;  ///< Null for none.
  JobThreads job_threads;
};

}  // namespace hcov::server

#include "server/metrics/metrics.h"

#include <dlfcn.h>
#include <prometheus/counter.h>
#include <prometheus/exposer.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>
#include <pthread.h>

#include <algorithm>
#include <optional>
#include <stdexcept>

// The exposer's web server, CivetWeb, asks for stacks of 100 KiB and has no setting for them. glibc
// takes every library's thread-local storage out of that, 60 KiB for OpenBLAS alone, and a scrape
// would overflow the rest. So this stands in for glibc's function, and gives no stack below 1 MiB.
extern "C" int pthread_attr_setstacksize(pthread_attr_t* attributes, std::size_t bytes) noexcept {
  const auto set = reinterpret_cast<int (*)(pthread_attr_t*, std::size_t)>(
      dlsym(RTLD_NEXT, "pthread_attr_setstacksize"));
  return set(attributes, std::max<std::size_t>(bytes, 1 << 20));
}

namespace hcov::server {
namespace {

class Readings final : public prometheus::Collectable {
 public:
  explicit Readings(std::function<std::vector<Reading>()> read) : read_(std::move(read)) {}

  std::vector<prometheus::MetricFamily> Collect() const override {
    std::vector<prometheus::MetricFamily> families;
    for (const Reading& reading : read_()) {
      prometheus::ClientMetric metric;
      metric.counter.value = metric.gauge.value = reading.value;
      const auto type = std::string_view(reading.name).ends_with("_total")
                            ? prometheus::MetricType::Counter
                            : prometheus::MetricType::Gauge;
      families.push_back({reading.name, reading.help, type, {metric}});
    }
    return families;
  }

 private:
  std::function<std::vector<Reading>()> read_;
};

}  // namespace

struct Metrics::Parts {
  std::shared_ptr<prometheus::Registry> registry = std::make_shared<prometheus::Registry>();
  prometheus::Family<prometheus::Counter>& requests = prometheus::BuildCounter()
                                                          .Name("hcov_requests_total")
                                                          .Help("Calls that have ended")
                                                          .Register(*registry);
  prometheus::Family<prometheus::Histogram>& seconds = prometheus::BuildHistogram()
                                                           .Name("hcov_request_seconds")
                                                           .Help("How long calls took")
                                                           .Register(*registry);
  prometheus::Family<prometheus::Counter>& answers =
      prometheus::BuildCounter()
          .Name("hcov_answers_total")
          .Help("Answers, by where their costly parts came from")
          .Register(*registry);
  std::shared_ptr<Readings> readings;
  std::optional<prometheus::Exposer> exposer;
};

Metrics::Metrics(const std::string& address, std::function<std::vector<Reading>()> read)
    : parts_(std::make_unique<Parts>()) {
  parts_->readings = std::make_shared<Readings>(std::move(read));
  try {
    prometheus::Exposer& exposer = parts_->exposer.emplace(address);
    exposer.RegisterCollectable(parts_->registry);
    exposer.RegisterCollectable(parts_->readings);
  } catch (const std::exception&) {
    throw std::runtime_error("cannot serve metrics on " + address +
                             "; the port may be in use, or the host not this machine");
  }
}

Metrics::~Metrics() = default;

int Metrics::port() const { return parts_->exposer.value().GetListeningPorts().at(0); }

void Metrics::CountCall(std::string_view rpc, std::string_view status, const std::string& user,
                        double seconds) {
  const std::string name(rpc);
  parts_->requests.Add({{"rpc", name}, {"status", std::string(status)}, {"user", user}})
      .Increment();
  const prometheus::Histogram::BucketBoundaries buckets = {0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1,
                                                           3,     10,    30,   100,  300, 1000};
  parts_->seconds.Add({{"rpc", name}}, buckets).Observe(seconds);
}

void Metrics::CountAnswer(std::string_view cache_outcome) {
  parts_->answers.Add({{"cache", std::string(cache_outcome)}}).Increment();
}

}  // namespace hcov::server

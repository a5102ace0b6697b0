#include "server/metrics/metrics.h"

#include <httplib.h>
#include <prometheus/counter.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>
#include <prometheus/text_serializer.h>

#include <charconv>
#include <stdexcept>
#include <thread>

namespace hcov::server {
namespace {

constexpr int kThreads = 4;

void AddReadings(const std::vector<Reading>& readings,
                 std::vector<prometheus::MetricFamily>& families) {
  for (const Reading& reading : readings) {
    prometheus::ClientMetric metric;
    metric.counter.value = metric.gauge.value = reading.value;
    const auto type = std::string_view(reading.name).ends_with("_total")
                          ? prometheus::MetricType::Counter
                          : prometheus::MetricType::Gauge;
    families.push_back({reading.name, reading.help, type, {metric}});
  }
}

// Returns the port, or -1. Without a host it is every address of the machine.
int Bind(httplib::Server& server, const std::string& address) {
  const std::size_t colon = address.rfind(':');
  std::string host = colon == address.npos ? "0.0.0.0" : address.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  std::uint16_t port = 0;
  const char* end = address.data() + address.size();
  const auto parsed =
      std::from_chars(address.data() + (colon == address.npos ? 0 : colon + 1), end, port);
  if (parsed.ec != std::errc() || parsed.ptr != end) return -1;
  // The library's own options would let a second server share the port.
  server.set_socket_options([](int socket) {
    const int yes = 1;
    setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  });
  if (port == 0) return server.bind_to_any_port(host);
  return server.bind_to_port(host, port) ? port : -1;
}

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
  httplib::Server server;
  int port = -1;
  std::thread listener;
};

Metrics::Metrics(const std::string& address, std::function<std::vector<Reading>()> read)
    : parts_(std::make_unique<Parts>()) {
  httplib::Server& server = parts_->server;
  server.new_task_queue = [] { return new httplib::ThreadPool(kThreads); };
  server.set_keep_alive_max_count(1);  // An idle connection would hold a thread.
  server.set_payload_max_length(0);
  server.Get("/metrics", [this, read = std::move(read)](const httplib::Request& /*request*/,
                                                        httplib::Response& response) {
    std::vector<prometheus::MetricFamily> families = parts_->registry->Collect();
    AddReadings(read(), families);
    response.set_content(prometheus::TextSerializer().Serialize(families),
                         "text/plain; version=0.0.4; charset=utf-8");
  });
  parts_->port = Bind(server, address);
  if (parts_->port < 0) {
    throw std::runtime_error("cannot serve metrics on " + address +
                             "; the port may be in use, or the host not this machine");
  }
  parts_->listener = std::thread([&server] { server.listen_after_bind(); });
  // A server that is not yet running cannot be stopped.
  while (!server.is_running()) std::this_thread::yield();
}

Metrics::~Metrics() {
  parts_->server.stop();
  parts_->listener.join();
}

int Metrics::port() const { return parts_->port; }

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

#include <malloc.h>
#include <semaphore.h>
#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <csignal>
#include <iostream>

#include "proto/wire.h"
#include "server/server.h"

namespace hcov::server {
namespace {

constexpr std::chrono::seconds kGrace(2);
constexpr int kFailure = 1;
constexpr int kBadUsage = 2;

// A handler, rather than sigwait, because libraries start threads before main can mask signals.
sem_t stop_requested;

void CatchStopSignals() {
  sem_init(&stop_requested, 0, 0);
  struct sigaction action = {};
  action.sa_handler = [](int) { sem_post(&stop_requested); };
  action.sa_flags = SA_RESTART | SA_RESETHAND;  // A second signal ends the process at once.
  sigaction(SIGTERM, &action, nullptr);
  sigaction(SIGINT, &action, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
}

// Touching fresh pages costs more than a warm call's copies, so keep freed operands for reuse.
void KeepFreedMemory() {
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  mallopt(M_TRIM_THRESHOLD, 128 << 20);
}

void Log(LogLevel level, const std::string& line) {
  if (level == LogLevel::kInfo) spdlog::info(line);
  if (level == LogLevel::kWarning) spdlog::warn(line);
  if (level == LogLevel::kError) spdlog::error(line);
}

void Serve(const ServerOptions& options) {
  KeepFreedMemory();
  CatchStopSignals();
  Server server(options);
  if (!wire::IsLoopback(server.address())) {
    spdlog::warn("anyone who can reach {} can use this server, unencrypted", server.address());
  }
  spdlog::info("hcovd {} serving on {}", HCOV_VERSION, server.address());
  std::cout << "listening on " << server.address() << '\n' << std::flush;
  while (sem_wait(&stop_requested) != 0) {
  }
  spdlog::info("stopping");
  server.Stop(kGrace);
}

int Main(int argc, char** argv) {
  ServerOptions options = {.listen = "127.0.0.1:7400", .log = Log};
  CLI::App app("Serves covariance products and inversions over gRPC, and caches what it builds.",
               "hcovd");
  app.set_version_flag("--version", "hcovd " HCOV_VERSION);
  app.add_option("--listen", options.listen, "Address to serve on; port 0 picks a free one")
      ->type_name("HOST:PORT")
      ->capture_default_str();
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kBadUsage;
  }
  spdlog::set_default_logger(spdlog::stderr_color_mt("hcovd"));
  Serve(options);
  return 0;
}

}  // namespace
}  // namespace hcov::server

int main(int argc, char** argv) {
  try {
    return hcov::server::Main(argc, argv);
  } catch (const std::invalid_argument& error) {
    std::cerr << "hcovd: " << error.what() << '\n';
    return hcov::server::kBadUsage;
  } catch (const std::exception& error) {
    std::cerr << "hcovd: " << error.what() << '\n';
    return hcov::server::kFailure;
  }
}

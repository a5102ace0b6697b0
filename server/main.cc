#include <grpc/support/log.h>
#include <poll.h>
#include <semaphore.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <iostream>
#include <thread>

#include "core/base/error.h"
#include "server/allocator.h"
#include "server/auth/text.h"
#include "server/auth/tokens.h"
#include "server/metrics/log.h"
#include "server/probe.h"
#include "server/server.h"
#include "server/standard_error.h"

namespace hcov::server {
namespace {

constexpr int kFailure = 1;
constexpr int kBadUsage = 2;

struct Stopping {
  double grace = 30;
  bool with_stdin = false;
};

// Handlers, rather than sigwait, because libraries start threads before main can mask signals.
sem_t signalled;
std::atomic<bool> stop_requested = false;

void CatchSignals() {
  sem_init(&signalled, 0, 0);
  struct sigaction action = {};
  action.sa_handler = [](int number) {
    if (number != SIGHUP) stop_requested = true;
    sem_post(&signalled);
  };
  action.sa_flags = SA_RESTART;
  sigaction(SIGHUP, &action, nullptr);
  action.sa_flags = SA_RESTART | SA_RESETHAND;  // A second signal ends the process at once.
  sigaction(SIGTERM, &action, nullptr);
  sigaction(SIGINT, &action, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);  // A limit on file sizes is then just a full disk.
}

// The kernel closes a parent's end of a pipe however the parent ends.
void StopAtEndOfInput() {
  pollfd input = {.fd = STDIN_FILENO, .events = POLLIN, .revents = 0};
  std::array<char, 4096> ignored{};
  ssize_t count = 0;
  do {
    count = poll(&input, 1, -1) < 0 ? -1 : read(input.fd, ignored.data(), ignored.size());
  } while (count > 0 || (count < 0 && (errno == EINTR || errno == EAGAIN)));
  stop_requested = true;
  sem_post(&signalled);
}

// So that standard error holds nothing but JSON.
void LogForGrpc(gpr_log_func_args* event) {
  const LogLevel level =
      event->severity == GPR_LOG_SEVERITY_ERROR ? LogLevel::kWarning : LogLevel::kInfo;
  WriteLine(level, FormatLogLine(level, {{"message", std::string("gRPC: ") + event->message}}));
}

void Serve(const ServerOptions& options, const Stopping& stopping) {
  CatchSignals();
  if (stopping.with_stdin) std::thread(StopAtEndOfInput).detach();
  gpr_set_log_function(LogForGrpc);
  Server server(options);
  LogMessage(options, LogLevel::kInfo, "hcovd " HCOV_VERSION " serving on " + server.address());
  std::cout << "listening on " << server.address() << '\n';
  if (!options.metrics.empty()) std::cout << "metrics on " << server.metrics_address() << '\n';
  std::cout << std::flush;
  while (!stop_requested) {
    if (sem_wait(&signalled) == 0 && !stop_requested) server.ReloadTokens();
  }
  LogMessage(options, LogLevel::kInfo, "stopping");
  const std::chrono::duration<double> grace(stopping.grace);
  server.Stop(std::chrono::duration_cast<std::chrono::milliseconds>(grace));
  LogMessage(options, LogLevel::kInfo, "stopped");
}

CLI::Option* AddSize(CLI::App& app, const std::string& flag, std::size_t& bytes,
                     const std::string& help) {
  const auto parse = [&bytes, field = flag.substr(2)](const std::string& text) {
    bytes = ParseSize(field, text);
    RequireIn(field, bytes >= 1 << 20, "'{}'; it must be at least 1MiB", text);
  };
  return app.add_option_function<std::string>(flag, parse, help)->type_name("SIZE");
}

void AddFlags(CLI::App& app, ServerOptions& options, Stopping& stopping) {
  const auto add_text = [&](const char* flag, const char* type, std::string& value,
                            const char* help) {
    app.add_option(flag, value, help)->type_name(type)->capture_default_str();
  };
  app.option_defaults()->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
  add_text("--listen", "ADDRESS", options.listen,
           "HOST:PORT, where port 0 picks a free one, or unix:PATH");
  AddSize(app, "--memory", options.memory,
          "Memory budget, such as 8GiB; by default the machine's or the cgroup's limit");
  add_text("--store", "DIR", options.store, "Keep uploads, builds and published models here");
  AddSize(app, "--store-size", options.store_size, "Disk budget of the store");
  add_text("--tls-cert", "FILE", options.tls_cert, "The server's certificate chain, in PEM");
  add_text("--tls-key", "FILE", options.tls_key, "Its private key, in PEM");
  add_text("--tls-client-ca", "FILE", options.tls_client_ca,
           "Require client certificates that this authority signed");
  add_text("--tokens", "FILE", options.tokens, "Users and their tokens' hashes; reread on SIGHUP");
  app.add_flag("--allow-insecure", options.allow_insecure,
               "Listen beyond loopback even without both TLS and authentication");
  add_text("--metrics", "[HOST:]PORT", options.metrics,
           "Serve Prometheus metrics, on 127.0.0.1 unless a host is given");
  app.add_option("--max-calls", options.max_calls, "Calls in progress, of all users together")
      ->capture_default_str();
  app.add_option("--linger", options.linger, "How long a call goes on after its connection is lost")
      ->type_name("SECONDS")
      ->capture_default_str();
  app.add_flag("--private", options.is_private,
               "Leave memory for the other programs on this machine");
  app.add_option("--grace", stopping.grace, "How long running calls may take after SIGTERM")
      ->type_name("SECONDS")
      ->capture_default_str();
  app.add_flag("--stop-with-stdin", stopping.with_stdin,
               "Stop as on SIGTERM when standard input ends, as a pipe does with its writer");
  app.set_config("--config", "", "Read flags from a TOML file")->type_name("FILE");
  app.allow_config_extras(CLI::config_extras_mode::error);
}

// The environment goes in as early flags, because CLI11 would let the file override it.
std::vector<std::string> ReversedArguments(const CLI::App& app, int argc, char** argv) {
  std::vector<std::string> arguments(argv + 1, argv + argc);
  std::ranges::reverse(arguments);
  for (const CLI::Option* option : app.get_options()) {
    if (option == app.get_help_ptr() || option == app.get_version_ptr()) continue;
    const std::string& flag = option->get_lnames().front();
    std::string variable = "HCOVD_";
    for (const char c : flag) variable += c == '-' ? '_' : static_cast<char>(std::toupper(c));
    // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets variables.
    const char* value = std::getenv(variable.c_str());
    if (value != nullptr && *value != 0) arguments.push_back(fmt::format("--{}={}", flag, value));
  }
  return arguments;
}

int Main(int argc, char** argv) {
  ServerOptions options = {.listen = "127.0.0.1:7400", .log = WriteLine, .linger = 60};
  Stopping stopping;
  CLI::App app("Serves covariance products and inversions over gRPC, and caches what it builds.",
               "hcovd");
  app.set_version_flag("--version", "hcovd " HCOV_VERSION);
  app.footer(
      "Each flag is also an environment variable: --store-size is HCOVD_STORE_SIZE.\n\n"
      "Examples:\n"
      "  hcovd --store cache --memory 8GiB\n"
      "  hcovd --listen unix:hcov.socket");
  AddFlags(app, options, stopping);

  std::string name;
  bool is_admin = false;
  CLI::App* token = app.add_subcommand("token", "Print a new token, then its line for --tokens");
  token->add_option("name", name, "The user")->required();
  token->add_flag("--admin", is_admin, "Give the user the admin role");
  token->footer("Examples:\n  hcovd token ann --admin");
  CLI::App* probe =
      app.add_subcommand("probe", "Exit with 0 if the server with the same flags is serving");
  probe->fallthrough()->footer("Examples:\n  hcovd probe");
  try {
    app.parse(ReversedArguments(app, argc, argv));
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kBadUsage;
  }
  if (token->parsed()) {
    const NewToken made = MakeToken(name, is_admin);
    std::cout << made.token << '\n' << made.line << '\n';
    return 0;
  }
  if (probe->parsed()) {
    Probe(options);
    return 0;
  }
  RequireIn("grace", stopping.grace >= 0 && stopping.grace <= 1e6,
            "{}; it must be from 0 to 1e6 seconds", stopping.grace);
  Serve(options, stopping);
  return 0;
}

}  // namespace
}  // namespace hcov::server

int main(int argc, char** argv) {
  hcov::server::KeepFreedMemory();
  try {
    return hcov::server::Main(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "hcovd: " << error.what() << '\n';
    const auto* ours = dynamic_cast<const hcov::Error*>(&error);
    const bool bad_usage = ours != nullptr && ours->code() == hcov::ErrorCode::kInvalidArgument;
    return bad_usage ? hcov::server::kBadUsage : hcov::server::kFailure;
  }
}

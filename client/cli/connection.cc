#include "client/cli/connection.h"

#include <cctype>
#include <cstdlib>

#include "client/formats/file.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "server/embedded.h"

namespace hcov::cli {
namespace {

std::string Variable(const std::string& name) {
  const char* value = std::getenv(name.c_str());  // NOLINT(concurrency-mt-unsafe)
  return value == nullptr ? "" : value;
}

/// An option, or failing that its variable: HCOV_TLS_CA for --tls-ca.
struct Setting {
  Setting(const Arguments& arguments, const std::string& option) : source(option) {
    if (arguments.Has(option)) {
      text = arguments.Text(option);
      return;
    }
    source = "HCOV_";
    for (const char c : option.substr(2)) {
      source += c == '-' ? '_' : static_cast<char>(std::toupper(c));
    }
    text = Variable(source);
  }

  bool Flag() const {
    if (text == "1" || text == "true") return true;
    Require(text.empty() || text == "0" || text == "false",
            "{}: {}; it must be 1, true, 0 or false", source, Quoted(text));
    return false;
  }

  std::optional<double> Number() const {
    return text.empty() ? std::nullopt
                        : Arguments(Arguments::Values{{source, text}}).Number(source);
  }

  std::string source;
  std::string text;
};

/// Without a port gRPC would try 443, and fail only after a long wait.
void CheckAddress(std::string_view field, std::string_view address) {
  if (address.starts_with("unix:")) return;
  const std::size_t colon = address.rfind(':');
  const std::int64_t port = ParseInteger(address.substr(colon + 1)).value_or(0);
  Require(colon != std::string_view::npos && colon > 0 && port >= 1 && port <= 65535,
          "{}: {}; it must be HOST:PORT or unix:PATH", field, Quoted(address));
}

std::string ReadToken(const Setting& file) {
  if (file.text.empty()) return std::string(Trim(Variable("HCOV_TOKEN")));
  const InputFile input(file.text);
  std::string_view text = input.bytes();
  const std::string_view token = Trim(TakeLine(text));
  Require(!token.empty(), "{}: {}; its first line must be the token", file.source, file.text);
  return std::string(token);
}

void ReadSecurity(const Arguments& arguments, client::ClientOptions& options) {
  options.tls = Setting(arguments, "--tls").Flag();
  options.tls_ca = Setting(arguments, "--tls-ca").text;
  options.tls_cert = Setting(arguments, "--tls-cert").text;
  options.tls_key = Setting(arguments, "--tls-key").text;
  options.token = ReadToken(Setting(arguments, "--token-file"));
  options.allow_insecure = Setting(arguments, "--allow-insecure").Flag();
  options.private_cache = Setting(arguments, "--private-cache").Flag();
}

}  // namespace

OptionGroup ServerOptions() {
  return {"Server (each also as a variable, such as HCOV_SERVER or HCOV_TLS_CA)",
          {
              {"--server", "HOST:PORT",
               "The hcovd to use, or unix:PATH (default: one in this process)"},
              {"--tls", "", "Use TLS, trusting the system's authorities"},
              {"--tls-ca", "FILE", "Use TLS, trusting the authority in this PEM file"},
              {"--tls-cert", "FILE", "Your certificate, for mutual TLS"},
              {"--tls-key", "FILE", "Its private key"},
              {"--token-file", "FILE", "Holds your token (default: the token in HCOV_TOKEN)"},
              {"--allow-insecure", "", "Send the token to another machine even without TLS"},
              {"--private-cache", "", "Share no cache entries with other users"},
              {"--timeout", "SECONDS", "Give up on a request after this long (default: never)"},
              {"--retry", "SECONDS", "Wait this long for a busy or restarting server (default 30)"},
          }};
}

Connection::Connection(const Arguments& arguments) {
  if (arguments.client != nullptr) {
    client_ = std::make_unique<client::Client>(*arguments.client);
    return;
  }
  client::ClientOptions options;
  options.timeout_seconds = Setting(arguments, "--timeout").Number();
  options.retry_seconds = Setting(arguments, "--retry").Number().value_or(options.retry_seconds);
  const Setting address(arguments, "--server");
  if (address.text.empty()) {
    const auto embedded = std::make_shared<server::EmbeddedServer>();
    embedded_ = embedded;
    client_ = std::make_unique<client::Client>(embedded->channel(), options);
  } else {
    CheckAddress(address.source, address.text);
    ReadSecurity(arguments, options);
    client_ = std::make_unique<client::Client>(address.text, options);
  }
}

bool Connection::IsRemote(const Arguments& arguments) {
  return arguments.client != nullptr || !Setting(arguments, "--server").text.empty();
}

void Connection::RequireServer(const Arguments& arguments, const std::string& what) {
  Require(IsRemote(arguments), "{} needs a server: give --server or set HCOV_SERVER", what);
}

Command ServerCommand(const std::string& parent, const std::string& name,
                      const std::string& summary, std::vector<OptionGroup> groups,
                      const std::string& example,
                      const std::function<void(const Arguments&, const Connection&)>& action) {
  groups.push_back(ServerOptions());
  return {name, summary, std::move(groups),
          fmt::format("  hcov {} {} --server 127.0.0.1:7400 {}", parent, name, example),
          [=](const Arguments& arguments) {
            Connection::RequireServer(arguments, "hcov " + parent);
            action(arguments, Connection(arguments));
          }};
}

}  // namespace hcov::cli

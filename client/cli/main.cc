#include <cstdio>
#include <cstdlib>
#include <exception>
#include <new>

#include "client/cli/calling.h"
#include "client/cli/command_line.h"
#include "core/base/error.h"
#include "hcov/detail/client/error.h"
#include "hcov/detail/client/text.h"

namespace {

int Complain(const std::string& message, bool is_bad_input) {
  static_cast<void>(
      std::fprintf(stderr, "hcov: error: %s\n", hcov::client::Printable(message).c_str()));
  return is_bad_input ? 2 : 1;
}

int Complain(const hcov::client::Error& error) {
  using enum hcov::client::ErrorCode;
  std::string message = error.what();
  if (error.code() == kUnauthenticated) message += "; give yours with --token-file or HCOV_TOKEN";
  return Complain(message, error.code() == kInvalidArgument || error.code() == kNotFound ||
                               error.code() == kConflict);
}

}  // namespace

int main(int argc, char** argv) {
  namespace cli = hcov::cli;
  // gRPC would log every failed handshake, beside the one error that we print.
  setenv("GRPC_VERBOSITY", "NONE", /*replace=*/0);  // NOLINT(concurrency-mt-unsafe)
  try {
    std::vector<cli::Command> commands = {
        cli::MatvecCommand(), cli::ProjectCommand(), cli::SolveCommand(),     cli::InvertCommand(),
        cli::KrigeCommand(),  cli::FitCommand(),     cli::VariogramCommand(), cli::DesignCommand(),
        cli::KalmanCommand(), cli::FilterCommand(),  cli::KleCommand(),       cli::SampleCommand(),
        cli::RaysCommand(),   cli::CacheCommand()};
    commands.insert(commands.end(), {cli::JobCommand(commands), cli::CallCommand()});
    cli::RunCommandLine(commands, argc, argv);
    return 0;
  } catch (const cli::EndedEarly&) {
    return 0;
  } catch (const hcov::Error& error) {
    return Complain(error.what(), error.code() == hcov::ErrorCode::kInvalidArgument);
  } catch (const hcov::client::Error& error) {
    return Complain(error);
  } catch (const std::bad_alloc&) {
    return Complain("out of memory", false);
  } catch (const std::exception& error) {
    return Complain(error.what(), false);
  }
}

#include <cstdio>
#include <exception>
#include <new>

#include "client/cli/command_line.h"
#include "client/cpp/error.h"
#include "core/base/error.h"

namespace {

int Complain(const char* message, bool is_bad_input) {
  static_cast<void>(std::fprintf(stderr, "hcov: error: %s\n", message));
  return is_bad_input ? 2 : 1;
}

}  // namespace

int main(int argc, char** argv) {
  namespace cli = hcov::cli;
  try {
    cli::RunCommandLine(
        {cli::MatvecCommand(), cli::SolveCommand(), cli::InvertCommand(), cli::RaysCommand()}, argc,
        argv);
    return 0;
  } catch (const hcov::Error& error) {
    return Complain(error.what(), error.code() == hcov::ErrorCode::kInvalidArgument);
  } catch (const hcov::client::Error& error) {
    return Complain(error.what(), error.code() == hcov::client::ErrorCode::kInvalidArgument);
  } catch (const std::bad_alloc&) {
    return Complain("out of memory", false);
  } catch (const std::exception& error) {
    return Complain(error.what(), false);
  }
}

#pragma once

#include <csignal>
#include <exception>
#include <map>

#include "client/cli/command.h"
#include "client/cli/progress.h"

namespace hcov::cli {

/// --detach, and if the command `can_explain`, --explain.
OptionGroup RunOptions(bool can_explain = false);

/// Arguments that nobody types: what a job keeps of its command, and the job to collect.
inline constexpr const char* kJobNote = "job note";
inline constexpr const char* kJobToCollect = "job to collect";

/// Ends a command, with success, once its plan or the name of its job has been printed.
struct EndedEarly : std::exception {};

/// How a command makes its computing call, which must end before this does. A signal that would
/// end the program waits until the server has been told to stop.
class Calling {
 public:
  explicit Calling(const Arguments& arguments);
  ~Calling();
  Calling(const Calling&) = delete;
  Calling& operator=(const Calling&) = delete;

  /// With a progress bar.
  client::CallOptions plain();
  /// The same, but it only plans, detaches or collects if the arguments say so.
  client::CallOptions options();

 private:
  const Arguments& arguments_;
  std::optional<ProgressBar> bar_{std::in_place};
  std::map<int, struct sigaction> earlier_;
};

}  // namespace hcov::cli

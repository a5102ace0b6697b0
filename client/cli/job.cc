#include <fmt/format.h>

#include <algorithm>
#include <filesystem>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/display.h"
#include "client/cli/model_file.h"
#include "client/cli/outputs.h"
#include "hcov/detail/client/text.h"

// A job's note holds its command as it was typed. To collect the results, that command runs again
// and gets them in place of making its call, so it writes the files that it would have written.

namespace hcov::cli {
namespace {

namespace fs = std::filesystem;
using client::Printable;
using Rows = std::vector<std::vector<std::string>>;

constexpr const char* kName = "NAME";
// Then come the folder, the command, and each option with its value, all after a zero byte.
constexpr std::string_view kNoteMark = "hcov command 1";

bool IsIn(const OptionGroup& group, const std::string& name) {
  return std::ranges::count(group.options, name, &Option::name) > 0;
}

bool CanDetach(const Command& command) {
  return std::ranges::any_of(command.groups,
                             [](const OptionGroup& group) { return IsIn(group, "--detach"); });
}

std::vector<std::string> WordsOf(std::string_view note) {
  std::vector<std::string> words(1);
  for (const char c : note) {
    if (c == 0) {
      words.emplace_back();
    } else {
      words.back() += c;
    }
  }
  return words;
}

void WriteRaw(const Arguments& arguments, const Connection& service) {
  Require(arguments.Has("--out"), "--out is required");
  Outputs outputs(arguments);
  const client::JobResult result =
      service->WaitJob(arguments.Text(kName), Calling(arguments).plain());
  for (const auto& [name, values] : result.arrays) outputs.Write(name, values);
  outputs.WriteText("summary.json", result.summary + "\n");
  outputs.Summarize(result.report);
  outputs.Finish(result.report, Inputs(arguments));
}

void RunAgain(const Command& command, const std::vector<std::string>& words, const Arguments& own,
              const Connection& service, const std::vector<Command>& commands) {
  Arguments typed;
  for (std::size_t i = 3; i + 1 < words.size(); i += 2) typed.Add(words[i], words[i + 1]);
  if (own.Has("--out")) {
    typed = typed.Without("--out");
    typed.Add("--out", fs::absolute(own.Text("--out")));
  }
  // Where the folder is gone, the same files may lie in this one.
  std::error_code ignored;
  fs::current_path(words[1], ignored);
  Arguments arguments = WithModelFile(std::move(typed), command, commands);
  Require(arguments.Has("--out"), "--out is required");
  arguments.Add(kJobToCollect, own.Text(kName));
  arguments.client = &*service;
  command.run(arguments);
}

void Wait(const Arguments& arguments, const Connection& service,
          const std::vector<Command>& commands) {
  const client::JobSummary job = service->FindJob(arguments.Text(kName));
  // Its own failure matters more than any in its input files.
  if (job.state == "failed" || job.state == "cut-off") service->WaitJob(job.name);
  const std::vector<std::string> words = WordsOf(job.note);
  const bool is_ours = words.size() >= 3 && words[0] == kNoteMark;
  const auto command = std::ranges::find(commands, is_ours ? words[2] : "", &Command::name);
  if (arguments.Has("--raw") || command == commands.end() || !CanDetach(*command))
    return WriteRaw(arguments, service);
  constexpr const char* kAdvice =
      "; with --raw, the job's arrays are written without its input files";
  try {
    RunAgain(*command, words, arguments, service, commands);
  } catch (const Error& error) {
    Fail(error.code(), "{}{}", error.what(),
         std::string_view(error.what()).starts_with("--out") ? "" : kAdvice);
  } catch (const client::Error& error) {
    if (error.code() != client::ErrorCode::kConflict || !service->FindJob(job.name).error.empty())
      throw;
    throw client::Error(error.code(), error.what() + std::string(kAdvice));
  }
}

void List(const Arguments& arguments, const Connection& service) {
  const std::vector<client::JobSummary> jobs = service->ListJobs(arguments.Has("--all-users"));
  if (arguments.Has("--json")) return fmt::print("{}", JobsJson(jobs));
  Rows rows = {{"NAME", "OWNER", "WORK", "STATE", "AGE", "RAN", "SIZE", "DURABLE", "ERROR"}};
  for (const client::JobSummary& job : jobs) {
    rows.push_back({job.name, job.owner, job.rpc, job.state, ReadableSeconds(job.age_seconds),
                    ReadableSeconds(job.seconds), ReadableBytes(job.bytes),
                    job.durable ? "yes" : "no", job.error});
  }
  PrintTable(std::move(rows));
}

void Cancel(const Arguments& arguments, const Connection& service) {
  service->CancelJob(arguments.Text(kName), arguments.Text("--owner"));
  fmt::print("deleted {}\n", Printable(arguments.Text(kName)));
}

void ListCalls(const Arguments& arguments, const Connection& service) {
  const std::vector<client::CallSummary> calls = service->ListCalls();
  if (arguments.Has("--json")) return fmt::print("{}", CallsJson(calls));
  Rows rows = {{"ID", "USER", "WORK", "TIME", "MEMORY", "STAGE", "CLIENT"}};
  for (const client::CallSummary& call : calls) {
    rows.push_back({call.id, call.user, call.rpc, ReadableSeconds(call.seconds),
                    ReadableBytes(call.bytes), call.stage, call.peer});
  }
  PrintTable(std::move(rows));
}

void CancelCall(const Arguments& arguments, const Connection& service) {
  service->CancelCall(arguments.Text("ID"));
  fmt::print("cancelled {}\n", Printable(arguments.Text("ID")));
}

Option JsonOption() { return {"--json", "", "Print JSON rather than a table"}; }

}  // namespace

Arguments WithJobNote(Arguments typed, const Command& command) {
  if (!CanDetach(command)) return typed;
  std::error_code ignored;
  std::vector<std::string> words = {std::string(kNoteMark), fs::current_path(ignored),
                                    command.name};
  const OptionGroup connection = ServerOptions();
  for (const auto& [name, value] : typed.values()) {
    if (name != "--detach" && !IsIn(connection, name)) words.insert(words.end(), {name, value});
  }
  typed.Add(kJobNote, fmt::to_string(fmt::join(words, std::string_view("\0", 1))));
  return typed;
}

Command JobCommand(const std::vector<Command>& commands) {
  const Option name = {kName, "TEXT", "As --detach printed it", true};
  const Option out = {"--out", "DIR", "The folder for the results (default: the job's own --out)"};
  const Option raw = {"--raw", "", "Write the arrays as they are, without reading the input files"};
  const Option all = {"--all-users", "", "As an admin, list everyone's"};
  const Option owner = {"--owner", "USER", "As an admin, whose job it is"};
  const auto wait = [&commands](const Arguments& arguments, const Connection& service) {
    Wait(arguments, service, commands);
  };
  Command job = {.name = "job", .summary = "Collect or cancel work that was started with --detach"};
  job.subcommands = {
      ServerCommand("job", "list", "List your jobs", {{"Options", {all, JsonOption()}}}, "--json",
                    List),
      ServerCommand("job", "wait", "Wait for a job, and write its results",
                    {{"Options", {name, out, raw}}}, "5717e4562b3fc2c9 --out out", wait),
      ServerCommand("job", "cancel", "Stop a job if it runs, and delete it with its results",
                    {{"Options", {name, owner}}}, "5717e4562b3fc2c9", Cancel)};
  return job;
}

Command CallCommand() {
  const Option id = {"ID", "TEXT", "As 'hcov call list' shows it", true};
  Command call = {.name = "call", .summary = "See and stop what a server is working on"};
  call.subcommands = {
      ServerCommand("call", "list", "List your calls in progress, or as an admin everyone's",
                    {{"Options", {JsonOption()}}}, "--json", ListCalls),
      ServerCommand("call", "cancel", "Stop one of them", {{"Options", {id}}}, "63f66afa63fa85f6",
                    CancelCall)};
  return call;
}

}  // namespace hcov::cli

#include "client/cli/command_line.h"

#include <CLI/CLI.hpp>

#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kFileHelp =
    "T is a table, FILE or FILE:COLUMNS, with columns by name or by number from 1: wells.csv:x,y\n"
    "or survey.eas:1-4. M is a matrix file. Files may be .npy, .npz, CSV, TSV, whitespace\n"
    "tables, Geo-EAS or Matrix Market. V is a number.\n\nExamples:\n";

void AddCommand(CLI::App& app, const Command& command) {
  CLI::App* parser = app.add_subcommand(command.name, command.summary)->group("Commands");
  parser->footer(kFileHelp + command.examples);
  for (const OptionGroup& group : command.groups) {
    for (const Option& option : group.options) {
      CLI::Option* added = option.value.empty()
                               ? parser->add_flag(option.name)->disable_flag_override()
                               : parser->add_option(option.name)->type_name(option.value);
      added->description(option.help)->group(group.title)->required(option.required);
    }
  }
}

Arguments Collect(const CLI::App& parser) {
  std::map<std::string, std::string> values;
  for (const CLI::Option* option : parser.get_options()) {
    if (option->count() == 0) continue;
    const std::string name = option->get_name();
    const std::string value = option->results().front();
    Require(!value.empty() && !value.starts_with("--"), "{} needs a value", name);
    values[name] = value;
  }
  return Arguments(std::move(values));
}

/// A misspelt word is a better clue than the required option that is missing because of it.
std::string Explain(const CLI::App& app, const CLI::ParseError& error) {
  const std::vector<CLI::App*> chosen = app.get_subcommands();
  const std::vector<std::string> unknown = app.remaining(true);
  if (chosen.empty() && unknown.empty()) return "a command is required; see 'hcov --help'";
  const char* kind = chosen.empty() ? "command" : "option";
  const std::string cause =
      unknown.empty() ? error.what() : fmt::format("unknown {} '{}'", kind, unknown[0]);
  return fmt::format("{}; see 'hcov {}--help'", cause,
                     chosen.empty() ? "" : chosen[0]->get_name() + " ");
}

}  // namespace

void RunCommandLine(const std::vector<Command>& commands, int argc, const char* const* argv) {
  CLI::App app(
      "Products, solves and inversions with covariance matrices too large to hold densely.",
      "hcov");
  app.set_version_flag("--version", "hcov " HCOV_VERSION);
  app.require_subcommand(1);
  app.get_formatter()->column_width(28);
  app.get_formatter()->label("SUBCOMMAND", "COMMAND");
  app.footer(
      "'hcov COMMAND --help' lists a command's options, with examples.\n"
      "Exit status: 0 done, 2 bad usage or input, 1 any other failure.");
  for (const Command& command : commands) AddCommand(app, command);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    app.exit(request);
    return;
  } catch (const CLI::ParseError& error) {
    throw Error(ErrorCode::kInvalidArgument, Explain(app, error));
  }
  for (const Command& command : commands) {
    if (app.got_subcommand(command.name)) command.run(Collect(*app.get_subcommand(command.name)));
  }
}

}  // namespace hcov::cli

#include "client/cli/command_line.h"

#include <CLI/CLI.hpp>

#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kFileHelp =
    "T is a table, FILE or FILE:COLUMNS, with columns by name or by number from 1: wells.csv:x,y\n"
    "or survey.eas:1-4. M is a matrix file. Files may be .npy, .npz, CSV, TSV, whitespace\n"
    "tables, Geo-EAS or Matrix Market. V is a number.\n\n";

void AddCommand(CLI::App& app, const Command& command) {
  CLI::App* parser = app.add_subcommand(command.name, command.summary)->group("Commands");
  if (!command.subcommands.empty()) {
    parser->require_subcommand(1)->footer("");
    for (const Command& subcommand : command.subcommands) AddCommand(*parser, subcommand);
    return;
  }
  bool reads_tables = false;
  for (const OptionGroup& group : command.groups) {
    for (const Option& option : group.options) {
      CLI::Option* added = option.value.empty()
                               ? parser->add_flag(option.name)->disable_flag_override()
                               : parser->add_option(option.name)->type_name(option.value);
      added->description(option.help)->group(group.title)->required(option.required);
      if (option.repeatable) added->take_all();
      reads_tables |= option.value == "T";
    }
  }
  parser->footer(std::string(reads_tables ? kFileHelp : "") + "Examples:\n" + command.examples);
}

Arguments Collect(const CLI::App& parser) {
  Arguments::Values values;
  for (const CLI::Option* option : parser.get_options()) {
    const std::string name = option->get_name();
    for (const std::string& value : option->results()) {
      Require(!value.empty() && !value.starts_with("--"), "{} needs a value", name);
      values.emplace(name, value);
    }
  }
  return Arguments(std::move(values));
}

/// A misspelt word is a better clue than the required option that is missing because of it.
std::string Explain(const CLI::App& app, const CLI::ParseError& error) {
  const CLI::App* chosen = &app;
  std::string words = "hcov";
  while (!chosen->get_subcommands().empty()) {
    chosen = chosen->get_subcommands()[0];
    words += " " + chosen->get_name();
  }
  const bool lacks_command = chosen->get_require_subcommand_min() > 0;
  const std::vector<std::string> unknown = app.remaining(true);
  std::string cause = lacks_command ? "a command is required" : error.what();
  if (!unknown.empty()) {
    cause = fmt::format("unknown {} '{}'", lacks_command ? "command" : "option", unknown[0]);
  }
  return fmt::format("{}; see '{} --help'", cause, words);
}

void RunChosen(const CLI::App& app, const std::vector<Command>& commands) {
  for (const Command& command : commands) {
    if (!app.got_subcommand(command.name)) continue;
    const CLI::App& parser = *app.get_subcommand(command.name);
    if (command.run) command.run(Collect(parser));
    RunChosen(parser, command.subcommands);
  }
}

}  // namespace

void RunCommandLine(const std::vector<Command>& commands, int argc, const char* const* argv) {
  CLI::App app(
      "Products, solves, inversions and filters with covariance matrices too large to hold "
      "densely.",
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
  RunChosen(app, commands);
}

}  // namespace hcov::cli

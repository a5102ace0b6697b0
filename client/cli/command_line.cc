#include "client/cli/command_line.h"

#include <CLI/CLI.hpp>

#include "client/cli/model_file.h"
#include "core/base/error.h"
#include "core/base/spelling.h"

namespace hcov::cli {
namespace {

constexpr const char* kFileHelp =
    "T is a table, FILE or FILE:COLUMNS, with columns by name or by number from 1: wells.csv:x,y\n"
    "or survey.eas:1-4. M is a matrix file. V is a number. Files may be CSV, TSV, whitespace\n"
    "tables, Geo-EAS, Matrix Market, .xlsx, .npy, .npz, netCDF, GeoTIFF or ESRI ASCII grids.\n\n";

constexpr const char* kFooter = R"('hcov COMMAND --help' lists a command's options, with examples.
Exit status: 0 done, 2 bad usage or input, 1 any other failure.

Examples:
  hcov sample --grid 0:100:200,0:40:80 --kernel 'exponential(length=10)' --plot --out field
  hcov krige --sites wells.csv:x,y --obs wells.csv:head --grid 0:5000:200,0:2500:100 \
    --kernel 'exponential(length=1000,variance=500)' --variance --plot --out map)";

void AddCommand(CLI::App& app, const Command& command) {
  CLI::App* parser = app.add_subcommand(command.name, command.summary)->group("Commands");
  if (!command.subcommands.empty()) {
    std::string footer = "Examples:";
    for (const Command& subcommand : command.subcommands) {
      AddCommand(*parser, subcommand);
      footer += "\n" + subcommand.examples;
    }
    parser->require_subcommand(1)->footer(footer);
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
  for (const char* name : {"--explain", "--detach"}) {
    if (CLI::Option* flag = parser->get_option_no_throw(name)) {
      flag->each([parser](const std::string&) { parser->get_option("--out")->required(false); });
    }
  }
  if (CLI::Option* series = parser->get_option_no_throw("--series")) {
    series->each([parser](const std::string&) {
      if (CLI::Option* single = parser->get_option_no_throw("--obs")) single->required(false);
    });
  }
  if (CLI::Option* config = parser->get_option_no_throw("--config")) {
    config->each([parser](const std::string&) {
      for (CLI::Option* option : parser->get_options()) option->required(false);
    });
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

std::string SuggestCommand(const CLI::App& parser, const std::string& typed) {
  std::vector<std::string_view> names;
  for (const CLI::App* command : parser.get_subcommands({})) {
    names.emplace_back(command->get_name());
  }
  return Suggestion(typed, names);
}

/// Compares names without their dashes, which would make all short ones look alike.
std::string SuggestOption(const CLI::App& parser, std::string typed) {
  std::vector<std::string_view> names;
  for (const CLI::Option* option : parser.get_options()) {
    names.insert(names.end(), option->get_lnames().begin(), option->get_lnames().end());
  }
  std::string suggestion = Suggestion(typed.erase(0, typed.find_first_not_of('-')), names);
  if (!suggestion.empty()) suggestion.insert(suggestion.find('\'') + 1, "--");
  return suggestion;
}

std::string ExplainWord(const CLI::App& parser, const std::string& word) {
  const bool is_option = word.starts_with('-');
  if (!is_option && parser.get_require_subcommand_min() == 0) {
    return fmt::format("unexpected argument '{}'; a value with spaces needs quotes; see", word);
  }
  const std::string typed = word.substr(0, word.find('='));
  const std::string suggestion =
      is_option ? SuggestOption(parser, typed) : SuggestCommand(parser, typed);
  return fmt::format("unknown {} '{}'; {}", is_option ? "option" : "command", typed,
                     suggestion.empty() ? "see" : suggestion + "See");
}

/// A misspelt word is a better clue than the required option that is missing because of it.
std::string Explain(const CLI::App& app, const CLI::ParseError& error) {
  const CLI::App* chosen = &app;
  std::string words = "hcov";
  while (!chosen->get_subcommands().empty()) {
    chosen = chosen->get_subcommands()[0];
    words += " " + chosen->get_name();
  }
  Collect(*chosen);  // An option without its value has swallowed the next option.
  const std::vector<std::string> unknown = app.remaining(true);
  if (!unknown.empty()) {
    return fmt::format("{} '{} --help'", ExplainWord(*chosen, unknown[0]), words);
  }
  const bool lacks_command = chosen->get_require_subcommand_min() > 0;
  return fmt::format("{}; see '{} --help'", lacks_command ? "a command is required" : error.what(),
                     words);
}

void RunChosen(const CLI::App& app, const std::vector<Command>& commands,
               const std::vector<Command>& all) {
  for (const Command& command : commands) {
    if (!app.got_subcommand(command.name)) continue;
    const CLI::App& parser = *app.get_subcommand(command.name);
    if (command.run)
      command.run(WithModelFile(WithJobNote(Collect(parser), command), command, all));
    RunChosen(parser, command.subcommands, all);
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
  app.footer(kFooter);
  for (const Command& command : commands) AddCommand(app, command);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    app.exit(request);
    return;
  } catch (const CLI::ParseError& error) {
    throw Error(ErrorCode::kInvalidArgument, Explain(app, error));
  }
  RunChosen(app, commands, commands);
}

}  // namespace hcov::cli

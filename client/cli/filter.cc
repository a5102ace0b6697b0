#include <fmt/format.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/display.h"
#include "client/cli/filter_options.h"
#include "client/cli/filter_results.h"
#include "client/cli/noise_options.h"
#include "client/cli/survey_options.h"
#include "core/base/error.h"
#include "hcov/detail/client/text.h"

namespace hcov::cli {
namespace {

using client::Printable;
using Action = void (*)(const Arguments&, const Connection&);

constexpr const char* kName = "NAME";

/// As much of it as a summary tells.
Prior PriorOf(const client::FilterSummary& filter) {
  std::vector<GridAxis> axes;
  axes.reserve(filter.grid.size());
  for (const client::GridAxis& axis : filter.grid) {
    axes.push_back({axis.lower, axis.upper, axis.cells});
  }
  Prior prior;
  if (!axes.empty()) prior.geometry.grid.emplace(std::move(axes));
  prior.unknowns.size = filter.unknowns;
  prior.geometry.size = prior.geometry.grid ? prior.geometry.grid->size() : filter.unknowns;
  prior.points = prior.geometry.size;
  if (filter.unknowns > prior.points) prior.times = filter.unknowns / prior.points;
  if (prior.geometry.grid && prior.times == 0) {
    prior.unknowns = CellsOf(*prior.geometry.grid);
    prior.unknowns.noun = "unknowns";
  }
  return prior;
}

/// Ends a run that writes no files.
void PrintState(const client::FilterResult& result, const Inputs& inputs) {
  PrintWarnings(inputs.warnings());
  PrintWarnings(result.report.warnings);
  fmt::print("{}: {}\n", Printable(result.filter.name), Describe(result.filter));
}

void Create(const Arguments& arguments, const Connection& service) {
  Inputs inputs(arguments);
  const Prior prior = ReadProcess(inputs, service);
  client::FilterSetup setup;
  const Count observations = ReadMeasurement(inputs, prior, setup.measurement);
  setup.noise = ReadNoise(inputs, observations, {});
  ReadDynamics(inputs, prior, setup);

  const client::FilterResult result =
      service->CreateFilter(arguments.Text(kName), prior.model, setup, Calling(arguments).plain());
  if (!result.filter.durable)
    PrintWarnings({"the server has no store, so the filter ends with it"});
  PrintState(result, inputs);
}

/// Returns the series, and sets what else was given for it.
Steps ReadSteps(Inputs& inputs, const client::FilterSummary& filter, client::StepOptions& options) {
  const Arguments& arguments = inputs.arguments();
  Count observations = {filter.observations, "observations of the filter"};
  if (!arguments.AtMostOneOf({"--operator", "--rays"}).empty()) {
    observations = ReadMeasurement(inputs, PriorOf(filter), options.measurement.emplace());
  }
  Steps steps =
      arguments.OneOf({"--obs", "--series"}) == "--series"
          ? ReadSeries(inputs, observations)
          : Steps{inputs.Column("--obs", observations, /*allow_missing=*/true).transpose()};
  if (!arguments.AtMostOneOf({"--noise", "--noise-sd"}).empty() ||
      arguments.Has("--noise-kernel")) {
    options.noise = ReadSeriesNoise(inputs, observations, steps.series);
  }
  ReadSchedule(inputs, PriorOf(filter), steps);
  if (arguments.AtMostOneOf({"--times", "--time"}) == "--time") {
    const client::Moment time = ReadMoment(arguments, "--time", steps.calendar);
    steps.schedule.times = Vector::Constant(1, time.value);
    steps.schedule.dated = time.is_date;
  }
  options.schedule = steps.schedule;
  return steps;
}

void Step(const Arguments& arguments, const Connection& service) {
  std::optional<Outputs> outputs;
  if (arguments.Has("--out")) outputs.emplace(arguments);
  for (const char* option : {"--variance", "--innovations", "--aggregate", "--regions", "--areas",
                             "--area-factor", "--format", "--plot", "--plot-depth"}) {
    Require(outputs || !arguments.Has(option), "{} needs --out", option);
  }
  const std::optional<Index> number = arguments.Integer("--step", 1);
  Inputs inputs(arguments);
  const client::FilterSummary filter = service->FindFilter(arguments.Text(kName));
  client::StepOptions options = {.outputs = {.mean = false}};
  std::optional<FilterResults> results;
  if (outputs) {
    outputs->Locate(PriorOf(filter));
    options.outputs = results.emplace(inputs, PriorOf(filter), *outputs).wanted();
  }
  const Steps steps = ReadSteps(inputs, filter, options);

  const client::FilterResult result =
      service->StepFilter(filter.name, number.value_or(filter.step + 1), steps.series, options,
                          Calling(arguments).plain());
  if (!results) return PrintState(result, inputs);
  try {
    results->Finish(result, /*ahead=*/0, steps);
  } catch (const std::exception&) {
    // Else the user would run it again, and count the same data twice.
    PrintWarnings({fmt::format("the filter did reach step {}; 'hcov filter read' gives its fields",
                               result.filter.step)});
    throw;
  }
}

void Read(const Arguments& arguments, const Connection& service) {
  Outputs outputs(arguments);
  const Index ahead = arguments.Integer("--ahead", 0).value_or(0);
  const Prior prior = PriorOf(service->FindFilter(arguments.Text(kName)));
  outputs.Locate(prior);
  Inputs inputs(arguments);
  FilterResults results(inputs, prior, outputs);
  results.Finish(service->ReadFilter(arguments.Text(kName), results.wanted(), ahead,
                                     Calling(arguments).plain()),
                 ahead);
}

void List(const Arguments& arguments, const Connection& service) {
  const bool of_all = arguments.AtMostOneOf({kName, "--all-users"}) == "--all-users";
  std::vector<client::FilterSummary> filters;
  if (arguments.Has(kName)) {
    filters = {service->FindFilter(arguments.Text(kName))};
  } else {
    filters = of_all ? service->ListAllFilters() : service->ListFilters();
  }
  if (arguments.Has("--json")) return fmt::print("{}", FiltersJson(filters, of_all));
  std::vector<std::vector<std::string>> rows = {
      {"NAME", "STEP", "UNKNOWNS", "OBSERVATIONS", "ALGORITHM", "RANK", "SIZE", "DURABLE"}};
  if (of_all) rows.back().emplace_back("OWNER");
  for (const client::FilterSummary& filter : filters) {
    rows.push_back({filter.name, std::to_string(filter.step), std::to_string(filter.unknowns),
                    std::to_string(filter.observations), filter.algorithm,
                    std::to_string(filter.rank), ReadableBytes(filter.bytes),
                    filter.durable ? "yes" : "no"});
    if (of_all) rows.back().push_back(filter.owner);
  }
  PrintTable(std::move(rows));
}

void Delete(const Arguments& arguments, const Connection& service) {
  if (arguments.Has("--owner")) {
    service->DeleteFilterOf(arguments.Text("--owner"), arguments.Text(kName));
  } else {
    service->DeleteFilter(arguments.Text(kName));
  }
  fmt::print("deleted {}\n", Printable(arguments.Text(kName)));
}

Command Subcommand(const std::string& name, const std::string& summary,
                   std::vector<OptionGroup> groups, const std::string& example, Action action) {
  return ServerCommand("filter", name, summary, std::move(groups), "plume" + example, action);
}

OptionGroup OptionalFiles() {
  OptionGroup files = CommonOptions();
  for (Option& option : files.options) option.required = false;
  return files;
}

}  // namespace

Command FilterCommand() {
  const Option name = {kName, "TEXT", "The filter's name, among your own", true};
  const OptionGroup create = {"Files", {name, MissingOption()}};
  const OptionGroup step = {
      "Steps",
      {name,
       {"--obs", "T", "The observations of one step; NaN or an empty cell is a missing one"},
       SeriesOption(),
       {"--step", "N", "The first one's number (default: the next); with it a rerun counts once"},
       {"--time", "TIME", "The time or date of one step"}}};
  OptionGroup measurement = MeasurementOptions("the filter's own noise");
  measurement.title = "For these steps only, in place of the filter's own";
  const OptionGroup read = {"Fields",
                            {name, {"--ahead", "N", "Forecast this many steps without data"}}};
  const OptionGroup list = {"Options",
                            {{kName, "TEXT", "Only this filter"},
                             {"--all-users", "", "As an admin, list everyone's"},
                             {"--json", "", "Print JSON rather than a table"}}};

  Command filter = {.name = "filter", .summary = "Drive a Kalman filter that lives on a server"};
  filter.subcommands = {
      Subcommand(
          "create", "Make a filter at step 0",
          {ModelOptions(), MeasurementOptions(), DynamicsOptions(), create},
          " --grid 0:30:120,0:20:80 \\\n"
          "    --kernel 'exponential(length=5,variance=1e-4)' --rays rays.csv --noise-sd 0.01",
          Create),
      Subcommand("step", "Give a filter the data of one step or more",
                 {step, measurement, ScheduleOptions(), FilterResultOptions(/*takes_steps=*/true),
                  OptionalFiles()},
                 " --step 1 --obs day1.csv:time", Step),
      Subcommand("read", "Write a filter's mean and variance, or a forecast",
                 {read, FilterResultOptions(/*takes_steps=*/false), CommonOptions()},
                 " --ahead 5 --variance --out out", Read),
      Subcommand("list", "List your filters", {list}, " --json", List),
      Subcommand("delete", "Delete a filter",
                 {{"Options", {name, {"--owner", "USER", "As an admin, whose filter it is"}}}}, "",
                 Delete)};
  return filter;
}

}  // namespace hcov::cli

#include "client/cli/filter_results.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

Indices ReadStepNumbers(const Arguments& arguments) {
  Indices steps;
  for (const std::string& item : arguments.List("--steps")) {
    const double number = ParseNumber(item).value_or(0);
    Require(number >= 1 && number < 1e15 && number == std::floor(number),
            "--steps: {}; each must be the number of a step, from 1", Quoted(item));
    steps.push_back(static_cast<Index>(number));
  }
  return steps;
}

// A label for each total, in the order of the results.
Names LabelsOf(const AggregateRequest& request) {
  Names labels;
  const auto add = [&](const AggregateRequest& own) {
    for (const double region : Vector(own.regions.replicate(own.windows.size(), 1))) {
      const std::string name = own.region_names.empty()
                                   ? fmt::format("{}", region)
                                   : own.region_names[static_cast<Index>(region)];
      labels.push_back(own.part.empty() ? name : fmt::format("{}.{}", own.part, name));
    }
  };
  if (request.parts.empty()) add(request);
  std::ranges::for_each(request.parts, add);
  return labels;
}

}  // namespace

OptionGroup FilterResultOptions(bool takes_steps) {
  OptionGroup group = {"Results", {{"--variance", "", "Also the variance of each unknown"}}};
  if (takes_steps) {
    group.options.push_back(
        {"--innovations", "", "Each observation less its forecast, in standard deviations"});
  }
  for (const Option& option : AggregateOptions().options) {
    const bool is_in_space = option.name.starts_with("--a") || option.name == "--regions";
    if (is_in_space) group.options.push_back(option);
  }
  return group;
}

OptionGroup HistoryOptions() {
  return {"History",
          {{"--history", "", "Write the fields of every step, given the data up to it"},
           {"--smooth", "", "The same, and the totals, given all the data"},
           {"--steps", "N,...", "Only these steps of the history, from 1"}}};
}

std::string Describe(const client::FilterSummary& filter) {
  return fmt::format("step {}, {} unknowns, {} of rank {}", filter.step, filter.unknowns,
                     filter.algorithm, filter.rank);
}

FilterResults::FilterResults(Inputs& inputs, const Prior& prior, Outputs& outputs)
    : inputs_(inputs),
      outputs_(outputs),
      totals_(ReadAggregates(inputs, prior)),
      means_(outputs.BeginHistory("means")),
      variances_(outputs.BeginHistory("variances")) {
  const Arguments& arguments = inputs.arguments();
  wanted_ = {true, arguments.Has("--variance"), arguments.Has("--innovations"), totals_.aggregates};
  if (!arguments.Has("--history") && !arguments.Has("--smooth") && !arguments.Has("--steps"))
    return;
  wanted_.history = {arguments.Has("--smooth"), ReadStepNumbers(arguments),
                     [this](Index first, const Matrix& means, const Matrix& variances) {
                       means_.Put(first, means);
                       if (variances.size() > 0) variances_.Put(first, variances);
                     }};
}

void FilterResults::Finish(const client::FilterResult& result, Index ahead, const Steps& steps) {
  const client::FilterSummary& filter = result.filter;
  std::string when = fmt::format("at step {}", filter.step);
  outputs_.Summarize("filter", Describe(filter));
  if (!filter.name.empty()) outputs_.Record("filter", filter.name);
  outputs_.Record("step", filter.step);
  if (ahead > 0) {
    when = fmt::format("{} ahead of step {}", ahead, filter.step);
    outputs_.Summarize("forecast", when);
    outputs_.Record("ahead", ahead);
  }
  outputs_.Record("algorithm", filter.algorithm);
  outputs_.Record("rank", filter.rank);
  outputs_.Record("truncation", filter.truncation);
  if (filter.truncation > 0) {
    outputs_.Summarize("truncation", fmt::format("{:.2g} of the variance of Q", filter.truncation));
  }

  outputs_.ShowField("mean", {"mean", "Mean " + when, result.mean});
  if (result.variance.size() > 0) {
    outputs_.ShowField("variance", {"variance", "Variance " + when, result.variance},
                       plot::Palette::kMagma);
  } else {
    outputs_.WarnIfStale("variance");
  }
  if (result.log_likelihood) {
    outputs_.Summarize("likelihood", fmt::format("{:.4f} (log)", *result.log_likelihood));
    outputs_.Record("log_likelihood", *result.log_likelihood);
  }
  for (const char* name : {"means", "variances", "innovations"}) outputs_.WarnIfStale(name);
  const bool has_dates = steps.dates.size() > 0;
  const TimeAxis times = {.count = result.times.size(),
                          .values = has_dates ? steps.dates : result.times,
                          .dated = has_dates || filter.time.is_date,
                          .calendar = steps.calendar};
  WriteHistory(times);
  if (wanted_.innovations) outputs_.Write("innovations", result.innovations);
  if (wanted_.aggregates) WriteTotals(result, filter.step + ahead, times);
  outputs_.Summarize(result.report);
  outputs_.Finish(result.report, inputs_);
}

void FilterResults::WriteHistory(const TimeAxis& times) {
  if (!wanted_.history) return;
  Indices rows = wanted_.history->steps;
  for (Index& row : rows) --row;
  if (rows.empty()) rows = AllIndices(times.count);
  const TimeAxis shown = {times.name, std::ssize(rows), times.values(rows), times.dated,
                          times.calendar};
  const std::string kind = wanted_.history->smooth ? "Smoothed" : "Filtered";
  outputs_.FinishHistory(means_, kind + " mean", shown);
  if (wanted_.variance) outputs_.FinishHistory(variances_, kind + " variance", shown);
  Matrix table(shown.count, 2);
  for (Index k = 0; k < shown.count; ++k)
    table.row(k) << static_cast<double>(rows[k] + 1), static_cast<double>(k);
  outputs_.WriteTable("steps", table, {"step", "time"}, {{1, TimeCells(shown)}});
  outputs_.Summarize("history", fmt::format("{} step{}, {}", shown.count,
                                            shown.count == 1 ? "" : "s", Lowercase(kind)));
}

void FilterResults::WriteTotals(const client::FilterResult& result, Index last_step,
                                const TimeAxis& times) {
  const Index steps = result.totals.rows();
  const Index count = result.totals.cols();
  Matrix table(steps * count, 5);
  for (Index t = 0; t < steps; ++t) {
    for (Index j = 0; j < count; ++j) {
      table.row(t * count + j) << static_cast<double>(last_step - steps + t + 1),
          static_cast<double>(t), static_cast<double>(j), result.totals(t, j),
          std::sqrt(result.total_variances(t, j));
    }
  }
  outputs_.WriteTable("aggregates", table, {"step", "time", "region", "mean", "posterior_sd"},
                      {{1, TimeCells(times)}, {2, LabelsOf(totals_)}});
  const auto last = table.bottomRows(1);
  outputs_.Summarize("aggregates", count == 1 ? fmt::format("{:.6g} +/- {:.6g} at the last step",
                                                            last(0, 3), last(0, 4))
                                              : fmt::format("{} at each step", count));
}

}  // namespace hcov::cli

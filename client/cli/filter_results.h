#pragma once

#include "client/cli/aggregates.h"
#include "client/cli/filter_options.h"
#include "client/cli/outputs.h"
#include "hcov/detail/client/filter.h"

// The results of `hcov kalman` and `hcov filter`.

namespace hcov::cli {

/// --variance and the totals; and for steps, --innovations.
OptionGroup FilterResultOptions(bool takes_steps);
OptionGroup HistoryOptions();

/// Such as "step 12, 7500 unknowns, random-walk of rank 288".
std::string Describe(const client::FilterSummary& filter);

/// What the options ask for, and the files that come of it. It refers to its arguments.
class FilterResults {
 public:
  FilterResults(Inputs& inputs, const Prior& prior, Outputs& outputs);
  FilterResults(const FilterResults&) = delete;
  FilterResults& operator=(const FilterResults&) = delete;

  const client::FilterOutputs& wanted() const { return wanted_; }
  /// Writes what `result` has, and finishes the run. `dates`, if any, label the steps.
  void Finish(const client::FilterResult& result, Index ahead = 0, const Steps& steps = {});

 private:
  void WriteHistory(const TimeAxis& times);
  void WriteTotals(const client::FilterResult& result, Index last_step, const TimeAxis& times);

  const Inputs& inputs_;
  Outputs& outputs_;
  const AggregateRequest totals_;
  client::FilterOutputs wanted_;
  HistoryFile means_;
  HistoryFile variances_;
};

}  // namespace hcov::cli

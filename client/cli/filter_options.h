#pragma once

#include "client/cli/model_options.h"
#include "client/cli/outputs.h"
#include "hcov/detail/client/filter.h"

// What `hcov kalman` and `hcov filter` share.

namespace hcov::cli {

OptionGroup DynamicsOptions();
Option SeriesOption();
Option FilterVarianceOption();

/// Reads all of a filter's setup but H and R.
void ReadDynamics(Inputs& inputs, const Prior& prior, client::FilterSetup& setup);

/// The table of --series: a row per step, with NaN where missing.
Matrix ReadSeries(Inputs& inputs, const Count& observations);

/// R for these steps. It may be missing for an observation that is missing in all of them.
client::Noise ReadSeriesNoise(Inputs& inputs, const Count& observations, const Matrix& series);

/// Such as "step 12, 7500 unknowns, random-walk of rank 288".
std::string Describe(const client::FilterSummary& filter);

/// Writes the fields that `result` has, and finishes the run.
void FinishFilter(const client::FilterResult& result, Index ahead, const Inputs& inputs,
                  Outputs& outputs);

}  // namespace hcov::cli

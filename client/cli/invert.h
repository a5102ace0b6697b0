#pragma once

#include "client/cli/aggregates.h"
#include "client/cli/outputs.h"
#include "hcov/detail/client/client.h"

// What `invert` and `krige` share.

namespace hcov::cli {

/// --variance, --samples, --seed, --diagnostics and --solver.
OptionGroup EstimateOptions();

/// Reads those, and leaves the prior mean at 0.
client::InvertOptions ReadEstimateOptions(const Arguments& arguments);

void SetAggregates(const Arguments& arguments, const AggregateRequest& request,
                   client::InvertOptions& options);

/// The coefficients with their names, for the summary.
std::string DescribeDrift(const Vector& drift, const client::Report& report);

/// Writes and summarizes all of `result`. `adjective` starts the titles of the plots.
void WriteEstimate(Outputs& outputs, const client::InvertResult& result,
                   const client::InvertOptions& options, const std::string& adjective);

}  // namespace hcov::cli

#pragma once

#include <optional>

#include "client/cli/outputs.h"
#include "hcov/detail/client/aggregate.h"

namespace hcov::cli {

OptionGroup AggregateOptions();

/// The aggregates that the options ask for, with the user's labels in the order of the results.
struct AggregateRequest {
  std::optional<client::Aggregates> aggregates = {};
  Vector windows = Vector::Ones(1);
  Vector regions = {};
  Names window_names = {};  ///< If there are names, a label is a place in them.
  Names region_names = {};
  bool per_point = false;  ///< Each point is a region, so a window's results make a map.
  std::string description = {};
  std::string part = {};
  std::vector<AggregateRequest> parts = {};  ///< In place of all but `aggregates`.
};

AggregateRequest ReadAggregates(Inputs& inputs, const Prior& prior);

/// Writes and summarizes `result`, if the request has aggregates.
void WriteAggregates(Outputs& outputs, const AggregateRequest& request,
                     const client::AggregateResult& result, const Prior& prior);

}  // namespace hcov::cli

#pragma once

#include <string>

#include "core/kalman/run.h"
#include "hcov/v1/filter.pb.h"
#include "server/auth/user_data.h"
#include "server/rpc/decode_array.h"

// From the messages of filters to inputs, and back to what is kept of them.

namespace hcov::server {

FilterSetup DecodeSetup(const ArrayDecoder& arrays, const v1::FilterSetup& setup);

/// `changes` may give an H or an R in place of the filter's own.
Series DecodeSeries(const ArrayDecoder& arrays, const v1::Array& series, const v1::Survey& changes,
                    const v1::Schedule& schedule);

FilterOutputs DecodeOutputs(const ArrayDecoder& arrays, const v1::FilterOutputs& outputs);

/// The version of the record that holds a description.
int VersionFor(const v1::CreateFilterRequest& description);

/// The model and setup, with the defaults filled in and every array named by digest and added to
/// `arrays`. `source` is the message that `input.model` was decoded from.
v1::CreateFilterRequest DescribeFilter(const FilterInput& input, HeldArrays& arrays);

/// The same for the same steps, however their arrays travelled.
std::string DigestOfSteps(Resources& resources, const FilterInput& input, const Series& series,
                          Index first_step);

}  // namespace hcov::server

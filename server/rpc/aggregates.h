#pragma once

#include "server/layers/aggregates.h"
#include "server/rpc/decode_array.h"

namespace hcov::v1 {
class Aggregates;
}

namespace hcov::server {

AggregatesInput DecodeAggregates(const ArrayDecoder& arrays, const v1::Aggregates& aggregates,
                                 const ModelInput& model);

}  // namespace hcov::server

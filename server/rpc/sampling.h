#pragma once

#include "server/layers/sampling.h"
#include "server/rpc/stream.h"

namespace hcov::v1 {
class Draws;
class SampleRequest;
class SampleResponse;
}  // namespace hcov::v1

namespace hcov::server {

/// Refuses a negative count.
DrawsInput DecodeDraws(const v1::Draws& draws);

void ServeSample(Call& call, const v1::SampleRequest& request,
                 const Reply<v1::SampleResponse>& reply);

}  // namespace hcov::server

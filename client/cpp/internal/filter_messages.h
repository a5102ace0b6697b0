#pragma once

#include "client/cpp/internal/encoder.h"
#include "hcov/detail/client/filter.h"
#include "hcov/v1/filter.pb.h"

namespace hcov::client {

void Encode(const FilterSetup& setup, Encoder& encoder, v1::FilterSetup& message);
void Encode(const Schedule& schedule, Encoder& encoder, v1::Schedule& message);
void Encode(const FilterOutputs& outputs, Encoder& encoder, v1::FilterOutputs& message);
FilterSummary Decode(const v1::FilterSummary& message);

}  // namespace hcov::client

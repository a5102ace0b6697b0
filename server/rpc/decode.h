#pragma once

#include "hcov/detail/model.h"
#include "server/rpc/decode_array.h"

// From messages to core's values, which point into the request. Only what the protocol itself
// demands is checked here. Whether the values suit each other is for core to say.

namespace hcov::v1 {
class Aggregates;
class Drift;
class Grid;
class Model;
class Noise;
class PriorMean;
class Survey;
}  // namespace hcov::v1

namespace hcov::server {

/// Whether it has lengths, angles or a zone of its own.
bool VariesWithPlace(const v1::Model& model);

Grid DecodeGrid(const v1::Grid& grid);
/// Whether it has any of the fields that describe Q.
bool DescribesMatrix(const v1::Model& model);
Prior DecodeModel(const ArrayDecoder& arrays, const v1::Model& model);
Survey DecodeSurvey(const ArrayDecoder& arrays, const v1::Survey& survey);
NoiseModel DecodeNoise(const ArrayDecoder& arrays, const v1::Noise& noise);
Trend DecodeDrift(const ArrayDecoder& arrays, const v1::Drift& drift);
Values DecodePriorMean(const ArrayDecoder& arrays, const v1::PriorMean& mean);
Aggregates DecodeAggregates(const ArrayDecoder& arrays, const v1::Aggregates& aggregates);
/// From a value of v1::Solver.
Solver DecodeSolver(int solver);

}  // namespace hcov::server

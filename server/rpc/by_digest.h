#pragma once

#include "server/auth/user_data.h"
#include "server/layers/inputs.h"

namespace hcov::v1 {
class Array;
class Matrix;
class Model;
class Noise;
class Survey;
}  // namespace hcov::v1

// From inputs back to messages that can be kept. Each names every array by its digest, with its
// whole shape, and adds its bytes to `arrays`.

namespace hcov::server {

void Refer(const DenseInput& input, v1::Array& message, HeldArrays& arrays);
void Refer(const DenseInput& input, v1::Matrix& message, HeldArrays& arrays);
void Refer(const SparseInput& input, v1::Matrix& message, HeldArrays& arrays);
void Refer(const NoiseInput& input, v1::Noise& message, HeldArrays& arrays);
/// H and R, without the drift.
void Refer(const SurveyInput& input, v1::Survey& message, HeldArrays& arrays);

/// Q, without the method and the tolerance. `input` was decoded from `source`.
v1::Model ByDigest(const v1::Model& source, const ModelInput& input, HeldArrays& arrays);

}  // namespace hcov::server

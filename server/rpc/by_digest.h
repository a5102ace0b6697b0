#pragma once

#include "hcov/detail/model.h"
#include "server/auth/user_data.h"

namespace hcov::v1 {
class Array;
class Matrix;
class Model;
class Survey;
}  // namespace hcov::v1

// From inputs back to messages that can be kept. Each names every array by its digest, with its
// whole shape, and adds its bytes to `arrays`.

namespace hcov::server {

void Refer(const Array& input, v1::Array& message, HeldArrays& arrays);
void Refer(const AnyMatrix& matrix, v1::Matrix& message, HeldArrays& arrays);
/// H and R, without the drift.
void Refer(const Survey& input, v1::Survey& message, HeldArrays& arrays);

/// Q, without the method and the tolerance. `input` was decoded from `source`.
v1::Model ByDigest(const v1::Model& source, const Prior& input, HeldArrays& arrays);

}  // namespace hcov::server

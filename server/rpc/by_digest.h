#pragma once

#include "hcov/detail/model.h"
#include "server/auth/user_data.h"

namespace hcov::v1 {
class Array;
class Matrix;
class Grid;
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

/// Q, without the method and the tolerance. Its parts keep their methods if `with_methods`.
v1::Model ByDigest(const Prior& input, bool with_methods, HeldArrays& arrays);

/// The version of the record that holds such a message: 2 if it has a form that version 1 lacks.
int VersionFor(const v1::Model& model);
int VersionFor(const v1::Survey& survey);

void EncodeGrid(const Grid& grid, v1::Grid& message);

}  // namespace hcov::server

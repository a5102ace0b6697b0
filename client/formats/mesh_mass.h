#pragma once

#include <string>

#include "client/formats/mesh.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// M(i, j) = ∫ φᵢ φⱼ for the piecewise linear φ of `mesh`, with its nodes at `positions`, which has
/// three columns. Refuses a node all of whose cells are flat.
SparseMatrix MassMatrix(const std::string& path, const Mesh& mesh, const Matrix& positions);

}  // namespace hcov

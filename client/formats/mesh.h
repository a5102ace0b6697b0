#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// Linear triangles or tetrahedra.
struct Mesh {
  Matrix nodes;     ///< x, y and z of each.
  int corners = 0;  ///< Of a cell: 3 or 4.
  Indices cells;    ///< The nodes of each cell in turn, from 0.

  Index cell_count() const { return std::ssize(cells) / corners; }
};

}  // namespace hcov

#pragma once

#include <array>
#include <string>
#include <vector>

#include "client/formats/words.h"

namespace hcov {

/// What a mesh file lists.
struct MeshParts {
  std::vector<double> coordinates;  ///< x, y and z of each node.
  /// By dimension, the nodes (from 0) of each triangle or tetrahedron in turn.
  std::array<Indices, 4> simplices;
  /// By dimension, the type of some cell that is neither; 0 if there is none.
  std::array<Index, 4> other_type = {};

  Index node_count() const { return std::ssize(coordinates) / 3; }
};

MeshParts ReadGmsh(WordReader& reader);
MeshParts ReadLegacyVtk(WordReader& reader);

}  // namespace hcov

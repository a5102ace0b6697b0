#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "client/formats/mesh.h"

namespace hcov {

/// Reads Gmsh 2.2 or 4.1 or legacy VTK, text or binary. The mesh has the cells of the highest
/// dimension, each once, and the nodes that they use, in the order of the file.
Mesh ParseMesh(const std::string& path, std::string_view bytes, std::vector<std::string>& warnings);

}  // namespace hcov

#include "client/formats/mesh_file.h"

#include <algorithm>

#include "client/formats/mesh_parts.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

MeshParts ReadParts(const std::string& path, std::string_view bytes) {
  if (bytes.starts_with("\xEF\xBB\xBF")) bytes.remove_prefix(3);
  WordReader reader(path, bytes);
  if (reader.Peek() == "$MeshFormat" || reader.Peek() == "$Comments") return ReadGmsh(reader);
  Require(Lowercase(bytes.substr(0, 14)) == "# vtk datafile",
          "{}: this is neither a Gmsh nor a legacy VTK file; convert it, as with 'meshio convert "
          "FILE mesh.vtk'",
          path);
  return ReadLegacyVtk(reader);
}

// Gmsh 2.2 lists a cell again for each physical group that it is in.
Indices WithoutRepeats(const Indices& cells, int corners) {
  std::vector<std::pair<std::array<Index, 4>, Index>> sorted(cells.size() / corners);
  for (Index cell = 0; cell < std::ssize(sorted); ++cell) {
    std::copy_n(cells.begin() + cell * corners, corners, sorted[cell].first.begin());
    std::ranges::sort(sorted[cell].first);
    sorted[cell].second = cell;
  }
  std::ranges::sort(sorted);
  std::vector<bool> repeats(sorted.size());
  for (std::size_t i = 1; i < sorted.size(); ++i) {
    repeats[sorted[i].second] = sorted[i].first == sorted[i - 1].first;
  }
  Indices kept;
  for (std::size_t i = 0; i < cells.size(); ++i) {
    if (!repeats[i / corners]) kept.push_back(cells[i]);
  }
  return kept;
}

/// Renumbers `cells` to count only the nodes that they use, and returns those.
Indices KeepUsedNodes(const std::string& path, Index count, Indices& cells) {
  Indices rows(count, -1);
  for (const Index node : cells) {
    Require(node >= 0 && node < count, "{}: a cell has node {}; the nodes are 0 to {}", path, node,
            count - 1);
    rows[node] = 0;
  }
  Indices used;
  for (Index node = 0; node < count; ++node) {
    if (rows[node] < 0) continue;
    rows[node] = std::ssize(used);
    used.push_back(node);
  }
  for (Index& node : cells) node = rows[node];
  return used;
}

}  // namespace

Mesh ParseMesh(const std::string& path, std::string_view bytes,
               std::vector<std::string>& warnings) {
  const MeshParts parts = ReadParts(path, bytes);
  const int dimension = parts.simplices[3].empty() && parts.other_type[3] == 0 ? 2 : 3;
  Require(parts.other_type[dimension] == 0,
          "{}: it has cells of type {}; all must be triangles of 3 nodes or tetrahedra of 4", path,
          parts.other_type[dimension]);
  Require(!parts.simplices[dimension].empty(), "{}: it has no triangles or tetrahedra", path);

  Mesh mesh;
  mesh.corners = dimension + 1;
  mesh.cells = WithoutRepeats(parts.simplices[dimension], mesh.corners);
  const Index count = parts.node_count();
  const Indices used = KeepUsedNodes(path, count, mesh.cells);
  mesh.nodes = Eigen::Map<const RowMatrix>(parts.coordinates.data(), count, 3)(used, Eigen::all);
  Require(mesh.nodes.allFinite(), "{}: a node has a coordinate that is not a finite number", path);
  if (std::ssize(used) < count) {
    warnings.push_back(fmt::format(
        "{}: nodes in no cell were left out ({} of {}); the unknowns are the others, in order",
        path, count - std::ssize(used), count));
  }
  return mesh;
}

}  // namespace hcov

#include "client/formats/mesh_mass.h"

#include <Eigen/Geometry>
#include <cmath>
#include <cstdint>

#include "client/formats/entries.h"
#include "core/base/error.h"

namespace hcov {

SparseMatrix MassMatrix(const std::string& path, const Mesh& mesh, const Matrix& positions) {
  const int corners = mesh.corners;
  std::vector<SparseEntry> entries;
  entries.reserve(mesh.cells.size() * corners);
  for (Index cell = 0; cell < mesh.cell_count(); ++cell) {
    const Index* nodes = &mesh.cells[cell * corners];
    const auto edge = [&](int corner) -> Eigen::Vector3d {
      return (positions.row(nodes[corner]) - positions.row(nodes[0])).transpose();
    };
    const Eigen::Vector3d normal = edge(1).cross(edge(2));
    const double size = corners == 3 ? normal.norm() / 2 : std::abs(normal.dot(edge(3))) / 6;
    // ∫ φᵢ φⱼ = size (1 + δᵢⱼ) / (corners (corners + 1)).
    const double share = size / (corners * (corners + 1));
    for (int i = 0; i < corners; ++i) {
      for (int j = 0; j < corners; ++j) {
        entries.push_back({static_cast<std::int32_t>(nodes[i]), static_cast<std::int32_t>(nodes[j]),
                           i == j ? 2 * share : share});
      }
    }
  }
  SparseMatrix mass = Compress(positions.rows(), positions.rows(), std::move(entries));
  for (Index node = 0; node < mass.rows(); ++node) {
    Require(mass.coeff(node, node) > 0, "{}: the cells at the node ({}, {}, {}) have no {}", path,
            mesh.nodes(node, 0), mesh.nodes(node, 1), mesh.nodes(node, 2),
            corners == 3 ? "area" : "volume");
  }
  return mass;
}

}  // namespace hcov

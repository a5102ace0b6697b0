#include "client/formats/vtk_writer.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <limits>

#include "client/formats/file.h"
#include "core/base/error.h"

namespace hcov {
namespace {

static_assert(std::endian::native == std::endian::little);

constexpr std::int32_t kVertex = 1;
constexpr std::int32_t kTriangle = 5;
constexpr std::int32_t kTetrahedron = 10;

/// Writes a line of text, then `value(i)` for i below `count` as big-endian T.
template <typename T>
void WriteSection(OutputFile& file, const std::string& heading, Index count, const auto& value) {
  constexpr std::size_t kBufferBytes = 1 << 16;
  std::string bytes = heading + '\n';
  for (Index i = 0; i < count; ++i) {
    auto item = std::bit_cast<std::array<char, sizeof(T)>>(static_cast<T>(value(i)));
    std::ranges::reverse(item);
    bytes.append(item.data(), item.size());
    if (bytes.size() < kBufferBytes) continue;
    file.Write(bytes);
    bytes.clear();
  }
  file.Write(bytes + '\n');
}

void WriteGrid(OutputFile& file, const Grid& grid) {
  std::array<Index, 3> corners = {1, 1, 1};
  std::array<double, 3> origin = {0, 0, 0};
  std::array<double, 3> spacing = {1, 1, 1};
  for (int i = 0; i < grid.dimension(); ++i) {
    const GridAxis& axis = grid.axes()[i];
    corners[i] = axis.cells + 1;
    origin[i] = axis.lower;
    spacing[i] = axis.spacing();
  }
  file.Write(fmt::format(
      "DATASET STRUCTURED_POINTS\nDIMENSIONS {}\nORIGIN {}\nSPACING {}\nCELL_DATA {}\n",
      fmt::join(corners, " "), fmt::join(origin, " "), fmt::join(spacing, " "), grid.size()));
}

/// Without a mesh, each point is a cell of its own, or else ParaView would draw nothing.
void WritePoints(OutputFile& file, const Domain& domain) {
  const Mesh* mesh = domain.mesh;
  const Matrix& points = mesh != nullptr ? mesh->nodes : *domain.points;
  WriteSection<double>(
      file, fmt::format("DATASET UNSTRUCTURED_GRID\nPOINTS {} double", domain.size),
      3 * domain.size, [&](Index i) { return i % 3 < points.cols() ? points(i / 3, i % 3) : 0.0; });

  const Index corners = mesh != nullptr ? mesh->corners : 1;
  const Index cells = mesh != nullptr ? mesh->cell_count() : domain.size;
  // Each cell is its number of corners, then those.
  const Index numbers = cells * (corners + 1);
  WriteSection<std::int32_t>(file, fmt::format("CELLS {} {}", cells, numbers), numbers,
                             [&](Index i) {
                               const Index cell = i / (corners + 1);
                               if (i % (corners + 1) == 0) return corners;
                               return mesh != nullptr ? mesh->cells[i - cell - 1] : cell;
                             });
  std::int32_t type = kVertex;
  if (mesh != nullptr) type = corners == 3 ? kTriangle : kTetrahedron;
  WriteSection<std::int32_t>(file, fmt::format("CELL_TYPES {}", cells), cells,
                             [&](Index /*cell*/) { return type; });
  file.Write(fmt::format("POINT_DATA {}\n", domain.size));
}

}  // namespace

void CheckFitsVtk(const Domain& domain) {
  const std::size_t axes = domain.AxisNames().size();
  Require(axes > 0,
          "--format: vtk needs coordinates, and those of these unknowns are not known here; use "
          "netcdf, csv or npy");
  Require(axes <= 3, "--format: vtk holds at most 3 coordinates, not {}; use netcdf or csv", axes);
}

void WriteVtk(ResultFolder& folder, const std::string& stem, const ResultField& field,
              const Domain& domain) {
  const std::vector<std::string> names = NumberedNames(field.name, field.values.cols());
  for (Index time = 0; time < domain.slices(); ++time) {
    OutputFile file(folder.Stage(stem + SeriesSuffix("_t", time, domain.time.count) + ".vtk"));
    file.Write(fmt::format("# vtk DataFile Version 4.2\n{}\nBINARY\n", field.title));
    if (domain.grid != nullptr) {
      WriteGrid(file, *domain.grid);
    } else {
      WritePoints(file, domain);
    }
    for (Index column = 0; column < field.values.cols(); ++column) {
      const Vector layer =
          Layer(field, domain, column, time, std::numeric_limits<double>::quiet_NaN());
      WriteSection<double>(file,
                           fmt::format("SCALARS {} double 1\nLOOKUP_TABLE default", names[column]),
                           layer.size(), [&](Index i) { return layer[i]; });
    }
    file.Close();
  }
}

}  // namespace hcov

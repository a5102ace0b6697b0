#include <algorithm>

#include "client/formats/mesh_file.h"
#include "client/formats/mesh_mass.h"
#include "client/formats/table.h"
#include "client/formats/text.h"
#include "core/base/archive.h"
#include "core/base/error.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

void Expect(bool holds, const char* promise) {
  if (!holds) throw std::logic_error(std::string("broken promise: ") + promise);
}

void CheckTable(const Table& table, const TableOptions& options) {
  Expect(!table.dense.array().isInf().any(), "no value is infinite");
  Expect(options.allow_missing || !table.dense.hasNaN(), "no value is missing");
  for (Index row = 0; row < table.sparse.rows(); ++row) {
    Index previous = -1;
    for (SparseMatrix::InnerIterator entry(table.sparse, row); entry; ++entry) {
      Expect(entry.col() > previous && entry.col() < table.cols(), "columns ascend within range");
      Expect(std::isfinite(entry.value()), "sparse values are finite");
      previous = entry.col();
    }
  }
}

void CheckMesh(const Mesh& mesh) {
  Expect(mesh.corners == 3 || mesh.corners == 4, "cells are triangles or tetrahedra");
  Expect(mesh.nodes.cols() == 3 && mesh.nodes.allFinite(), "nodes have three finite coordinates");
  Expect(AreBelow(mesh.cells, mesh.nodes.rows()), "cells are made of nodes");
  MassMatrix("mesh", mesh, mesh.nodes);
}

bool Accepts(const auto& read) {
  try {
    read();
    return true;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

bool ReadsTable(std::string_view input) {
  const std::string_view suffix = input.starts_with('@') ? TakeLine(input).substr(1) : "";
  const std::size_t colon = std::min(suffix.find(':'), suffix.size());
  const TableSource source = {"table" + std::string(suffix.substr(0, colon)),
                              std::string(suffix.substr(std::min(colon + 1, suffix.size())))};
  const TableOptions lenient = {.allow_missing = true,
                                .missing_value = -999,
                                .expected_rows = 3,
                                .allow_raster = true,
                                .allow_names = true};
  bool accepted = false;
  for (const TableOptions& options : {TableOptions{}, lenient}) {
    accepted |= Accepts([&] { CheckTable(ParseTable(source, input, options), options); });
  }
  std::vector<std::string> warnings;
  return Accepts([&] { CheckMesh(ParseMesh(source.path, input, warnings)); }) || accepted;
}

}  // namespace hcov::fuzz

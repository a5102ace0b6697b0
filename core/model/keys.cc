#include "core/model/keys.h"

#include "core/digest/sha256.h"
#include "core/model/arrays.h"

namespace hcov {
namespace {

// Those of the three arrays, as if the matrix had come in one piece.
std::array<std::string, 3> WholeDigests(std::string_view field, const SparseArray& input) {
  if (input.pieces.size() == 1) {
    const SparsePiece& only = input.pieces[0];
    return {only.row_offsets.Digest(), only.column_indices.Digest(), only.values.Digest()};
  }
  Indices offsets = {0};
  std::vector<std::string_view> columns;
  std::vector<std::string_view> values;
  for (std::size_t i = 0; i < input.pieces.size(); ++i) {
    const SparsePiece& piece = input.pieces[i];
    CheckOffsets(field, input, i);
    const Index before = offsets.back();
    for (Index row = 1; row <= piece.rows(); ++row) {
      offsets.push_back(before + piece.row_offsets.data<Index>()[row]);
    }
    columns.push_back(piece.column_indices.bytes);
    values.push_back(piece.values.bytes);
  }
  return {Sha256(AsBytes(offsets.data(), std::ssize(offsets))), Sha256OfJoined(columns),
          Sha256OfJoined(values)};
}

}  // namespace

std::string ContentDigest(Resources& resources, const Array& array) {
  if (!array.row_major || array.raw.is_scratch) return array.raw.Digest();
  const auto transpose_and_hash = [&] {
    const Lease room = resources.Reserve(Describe("array", array), array.bytes());
    const Matrix matrix = array.ToMatrix();
    return Sha256(AsBytes(matrix.data(), matrix.size()));
  };
  if (array.raw.digest.empty()) return transpose_and_hash();
  return resources.Remember(MakeKey("transposed digest", array.raw.digest, array.rows),
                            transpose_and_hash);
}

Key KeyOf(Resources& resources, const Array& array) {
  // The content stands for the bytes and their order, and one column is a vector.
  const auto& [raw, rows, columns, is_vector, row_major] = array;
  return MakeKey("dense array", rows, columns, ContentDigest(resources, array));
}

Key KeyOf(Resources& resources, const std::optional<Array>& array) {
  return array ? KeyOf(resources, *array) : "";
}

Key KeyOf(Resources& resources, const Values& values) {
  const auto& [constant, array] = values;
  return MakeKey("values", constant, KeyOf(resources, array));
}

Key KeyOf(Resources& resources, const Trend& trend) {
  const auto& [degree, table, parts] = trend;
  Key key = MakeKey("trend", degree, KeyOf(resources, table));
  for (const auto& [name, own_degree, own_table] : parts) {
    key = MakeKey("trend of part", key, name, own_degree, KeyOf(resources, own_table));
  }
  return key;
}

Key KeyOf(Resources& resources, const Groups& groups) {
  const auto& [regions, areas, windows, durations] = groups;
  return MakeKey("groups", KeyOf(resources, regions), KeyOf(resources, areas),
                 KeyOf(resources, windows), KeyOf(resources, durations));
}

Key KeyOf(const Grid& grid) {
  Key key;
  for (const auto& [lower, upper, cells] : grid.axes()) {
    key = MakeKey("grid", key, lower, upper, cells);
  }
  return key;
}

Key KeyOf(Resources& resources, std::string_view field, const AnyMatrix& matrix) {
  const auto* sparse = std::get_if<SparseArray>(&matrix);
  if (sparse == nullptr) return KeyOf(resources, std::get<Array>(matrix));
  const auto& [rows, columns, pieces] = *sparse;
  const auto of_whole = [&, shape = MakeKey("shape", rows, columns)] {
    const auto [offsets, indices, values] = WholeDigests(field, *sparse);
    return MakeKey("sparse array", shape, offsets, indices, values);
  };
  const auto is_hashed = [](const SparsePiece& piece) { return !piece.values.digest.empty(); };
  if (pieces.size() == 1 || std::ranges::none_of(pieces, is_hashed)) return of_whole();
  Key cut = MakeKey("key of pieces", columns);
  for (const auto& [offsets, indices, values] : pieces) {
    cut = MakeKey("key of pieces", cut, offsets.Digest(), indices.Digest(), values.Digest());
  }
  return resources.Remember(cut, of_whole);
}

}  // namespace hcov

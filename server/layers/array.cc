#include "server/layers/array.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "core/base/validate.h"
#include "proto/wire.h"

namespace hcov::server {
namespace {

std::string ColumnMajorDigest(const DenseInput& input, Job& job) {
  if (!input.row_major) return input.raw.Digest();
  const auto transpose_and_hash = [&] {
    const auto room = job.Reserve(input.Describe(), input.bytes());
    const Matrix matrix = input.ToMatrix();
    return MakeCached(wire::Digest(wire::AsBytes(matrix.data(), matrix.size())));
  };
  if (!input.raw.upload) return *transpose_and_hash().value;
  const Key key = MakeKey("transposed digest", input.raw.upload_digest, input.rows);
  return *job.Derive<std::string>(key, transpose_and_hash).value;
}

// "operator", or "operator, piece 2": rows in messages count from the start of that piece.
std::string NamePiece(const SparseInput& input, std::size_t piece) {
  return input.pieces.size() == 1 ? std::string(input.field)
                                  : fmt::format("{}, piece {}", input.field, piece + 1);
}

void CheckOffsets(std::string_view field, const SparsePiece& piece) {
  const auto* offsets = piece.row_offsets.data<Index>();
  Require(offsets[0] == 0, "{}: row offsets start at {}; they must start at 0", field, offsets[0]);
  for (Index row = 0; row < piece.rows(); ++row) {
    Require(offsets[row] <= offsets[row + 1],
            "{}: row offsets go from {} to {} in row {}; they must not decrease", field,
            offsets[row], offsets[row + 1], row + 1);
  }
  Require(offsets[piece.rows()] == piece.values.size(),
          "{}: row offsets end at {}; they must end at the number of values, {}", field,
          offsets[piece.rows()], piece.values.size());
}

using RowEntries = std::vector<std::pair<Index, double>>;

void ReadSortedRow(std::string_view field, const SparsePiece& piece, Index row, Index columns,
                   RowEntries& entries) {
  const auto* offsets = piece.row_offsets.data<Index>();
  entries.clear();
  for (Index k = offsets[row]; k < offsets[row + 1]; ++k) {
    const Index column = piece.column_indices.data<Index>()[k];
    const double value = piece.values.data<double>()[k];
    Require(column >= 0 && column < columns,
            "{}: column index {} in row {}; it must be from 0 to {}", field, column, row + 1,
            columns - 1);
    Require(std::isfinite(value), "{}: {} in row {}, column {}; values must be finite", field,
            value, row + 1, column + 1);
    entries.emplace_back(column, value);
  }
  if (!std::is_sorted(entries.begin(), entries.end())) std::sort(entries.begin(), entries.end());
}

void AppendRow(const RowEntries& entries, Index row, SparseMatrix& matrix) {
  matrix.startVec(row);
  for (auto entry = entries.begin(); entry != entries.end();) {
    const Index column = entry->first;
    double sum = 0;
    for (; entry != entries.end() && entry->first == column; ++entry) sum += entry->second;
    if (sum != 0) matrix.insertBack(row, column) = sum;
  }
}

// Those of the three arrays, as if the matrix had come in one piece.
std::array<std::string, 3> WholeDigests(const SparseInput& input) {
  if (input.pieces.size() == 1) {
    const SparsePiece& only = input.pieces[0];
    return {only.row_offsets.Digest(), only.column_indices.Digest(), only.values.Digest()};
  }
  Indices offsets = {0};
  std::vector<std::string_view> columns;
  std::vector<std::string_view> values;
  for (std::size_t i = 0; i < input.pieces.size(); ++i) {
    const SparsePiece& piece = input.pieces[i];
    // Faulty pieces must not come to share the key of a sound whole.
    CheckOffsets(NamePiece(input, i), piece);
    const Index before = offsets.back();
    for (Index row = 1; row <= piece.rows(); ++row) {
      offsets.push_back(before + piece.row_offsets.data<Index>()[row]);
    }
    columns.push_back(piece.column_indices.bytes);
    values.push_back(piece.values.bytes);
  }
  return {wire::Digest(wire::AsBytes(offsets.data(), std::ssize(offsets))),
          wire::DigestOfJoined(columns), wire::DigestOfJoined(values)};
}

}  // namespace

std::string RawArray::Digest() const {
  return upload ? std::string(upload_digest) : wire::Digest(bytes);
}

std::string DenseInput::Describe() const {
  return fmt::format("{}: {} by {} values", field, rows, columns);
}

Eigen::Map<const Matrix> DenseInput::AsMatrix(Matrix& storage) const {
  if (!row_major) return {raw.data<double>(), rows, columns};
  storage = ToMatrix();
  return {storage.data(), rows, columns};
}

Matrix DenseInput::ToMatrix() const {
  if (row_major) return Eigen::Map<const RowMatrix>(raw.data<double>(), rows, columns);
  return Eigen::Map<const Matrix>(raw.data<double>(), rows, columns);
}

Key KeyOf(const DenseInput& input, Job& job) {
  return MakeKey("dense array", input.rows, input.columns, ColumnMajorDigest(input, job));
}

Index SparseInput::entries() const {
  Index count = 0;
  for (const SparsePiece& piece : pieces) count += piece.values.size();
  return count;
}

Key KeyOf(const SparseInput& input) {
  const auto [offsets, columns, values] = WholeDigests(input);
  return MakeKey("sparse array", input.rows, input.columns, offsets, columns, values);
}

Key KeyOf(const MatrixInput& input, Job& job) {
  const auto* sparse = std::get_if<SparseInput>(&input.storage);
  if (sparse == nullptr) return KeyOf(std::get<DenseInput>(input.storage), job);
  const auto is_uploaded = [](const SparsePiece& piece) { return piece.values.upload != nullptr; };
  if (sparse->pieces.size() == 1 || std::ranges::none_of(sparse->pieces, is_uploaded)) {
    return KeyOf(*sparse);
  }
  Key cut = MakeKey("key of pieces", input.columns);
  for (const SparsePiece& piece : sparse->pieces) {
    cut = MakeKey("key of pieces", cut, piece.row_offsets.Digest(), piece.column_indices.Digest(),
                  piece.values.Digest());
  }
  return *job.Derive<Key>(cut, [&] { return MakeCached(KeyOf(*sparse)); }).value;
}

Key KeyOf(const Grid& grid) {
  Key key;
  for (const GridAxis& axis : grid.axes()) {
    key = MakeKey("grid", key, axis.lower, axis.upper, axis.cells);
  }
  return key;
}

std::shared_ptr<const SparseMatrix> ToSparse(const DenseInput& input) {
  Matrix storage;
  const auto dense = input.AsMatrix(storage);
  RequireFinite(input.field, dense);
  return std::make_shared<const SparseMatrix>(dense.sparseView());
}

std::shared_ptr<const SparseMatrix> ToSparse(const SparseInput& input) {
  const auto matrix = std::make_shared<SparseMatrix>(input.rows, input.columns);
  matrix->reserve(input.entries());
  RowEntries entries;
  Index next = 0;
  for (std::size_t i = 0; i < input.pieces.size(); ++i) {
    const SparsePiece& piece = input.pieces[i];
    const std::string field = NamePiece(input, i);
    CheckOffsets(field, piece);
    for (Index row = 0; row < piece.rows(); ++row) {
      ReadSortedRow(field, piece, row, input.columns, entries);
      AppendRow(entries, next++, *matrix);
    }
  }
  matrix->finalize();
  return matrix;
}

std::shared_ptr<const SparseMatrix> ToSparse(const MatrixInput& input) {
  return std::visit([](const auto& matrix) { return ToSparse(matrix); }, input.storage);
}

std::shared_ptr<const SparseMatrix> MakeSparse(const MatrixInput& input, const Job& job) {
  if (const auto* dense = std::get_if<DenseInput>(&input.storage)) {
    // A value and its column, in the matrix and in two stages of putting it together.
    const auto room = job.Reserve(dense->Describe(), 6 * dense->bytes());
    return ToSparse(*dense);
  }
  const auto& sparse = std::get<SparseInput>(input.storage);
  const Index entries = sparse.entries();
  // The matrix, and one row of it.
  const Index words = 2 * (entries + std::min(entries, input.columns)) + input.rows;
  const auto room = job.Reserve(fmt::format("{}: {} values", sparse.field, entries),
                                8 * static_cast<double>(words));
  return ToSparse(sparse);
}

Cached<SparseMatrix> GetSparse(const MatrixInput& input, Job& job) {
  return job.Derive<SparseMatrix>(MakeKey("measurement", KeyOf(input, job)), [&] {
    const auto matrix = MakeSparse(input, job);
    return Cached<SparseMatrix>{matrix, SparseBytes(*matrix)};
  });
}

}  // namespace hcov::server

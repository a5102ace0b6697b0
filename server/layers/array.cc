#include "server/layers/array.h"

#include <algorithm>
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

void CheckOffsets(const SparseInput& input) {
  const auto* offsets = input.row_offsets.data<Index>();
  Require(offsets[0] == 0, "{}: row offsets start at {}; they must start at 0", input.field,
          offsets[0]);
  for (Index row = 0; row < input.rows; ++row) {
    Require(offsets[row] <= offsets[row + 1],
            "{}: row offsets go from {} to {} in row {}; they must not decrease", input.field,
            offsets[row], offsets[row + 1], row + 1);
  }
  Require(offsets[input.rows] == input.values.size(),
          "{}: row offsets end at {}; they must end at the number of values, {}", input.field,
          offsets[input.rows], input.values.size());
}

using RowEntries = std::vector<std::pair<Index, double>>;

void ReadSortedRow(const SparseInput& input, Index row, RowEntries& entries) {
  const auto* offsets = input.row_offsets.data<Index>();
  entries.clear();
  for (Index k = offsets[row]; k < offsets[row + 1]; ++k) {
    const Index column = input.column_indices.data<Index>()[k];
    const double value = input.values.data<double>()[k];
    Require(column >= 0 && column < input.columns,
            "{}: column index {} in row {}; it must be from 0 to {}", input.field, column, row + 1,
            input.columns - 1);
    Require(std::isfinite(value), "{}: {} in row {}, column {}; values must be finite", input.field,
            value, row + 1, column + 1);
    entries.emplace_back(column, value);
  }
  if (!std::is_sorted(entries.begin(), entries.end())) std::sort(entries.begin(), entries.end());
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

Key KeyOf(const SparseInput& input) {
  return MakeKey("sparse array", input.rows, input.columns, input.row_offsets.Digest(),
                 input.column_indices.Digest(), input.values.Digest());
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
  CheckOffsets(input);
  const auto matrix = std::make_shared<SparseMatrix>(input.rows, input.columns);
  matrix->reserve(input.values.size());
  RowEntries entries;
  for (Index row = 0; row < input.rows; ++row) {
    ReadSortedRow(input, row, entries);
    matrix->startVec(row);
    for (auto entry = entries.begin(); entry != entries.end();) {
      const Index column = entry->first;
      double sum = 0;
      for (; entry != entries.end() && entry->first == column; ++entry) sum += entry->second;
      if (sum != 0) matrix->insertBack(row, column) = sum;
    }
  }
  matrix->finalize();
  return matrix;
}

}  // namespace hcov::server

#include "core/model/arrays.h"

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"
#include "core/digest/sha256.h"

namespace hcov {
namespace {

// "operator", or "operator, piece 2": rows in messages count from the start of that piece.
std::string NamePiece(std::string_view field, const SparseArray& input, std::size_t piece) {
  return input.pieces.size() == 1 ? std::string(field)
                                  : fmt::format("{}, piece {}", field, piece + 1);
}

using RowEntries = std::vector<std::pair<Index, double>>;

void ReadSortedRow(std::string_view field, const SparsePiece& piece, Index row, Index columns,
                   RowEntries& entries) {
  const auto* offsets = piece.row_offsets.data<Index>();
  entries.clear();
  for (Index k = offsets[row]; k < offsets[row + 1]; ++k) {
    const Index column = piece.column_indices.data<Index>()[k];
    const double value = piece.values.data<double>()[k];
    RequireIn(field, column >= 0 && column < columns,
              "column index {} in row {}; it must be from 0 to {}", column, row + 1, columns - 1);
    RequireIn(field, std::isfinite(value), "{} in row {}, column {}; values must be finite", value,
              row + 1, column + 1);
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

std::shared_ptr<const SparseMatrix> Join(std::string_view name, const SparseArray& input) {
  const auto matrix = std::make_shared<SparseMatrix>(input.rows, input.columns);
  matrix->reserve(input.entries());
  RowEntries entries;
  Index next = 0;
  for (std::size_t i = 0; i < input.pieces.size(); ++i) {
    CheckOffsets(name, input, i);
    const std::string field = NamePiece(name, input, i);
    for (Index row = 0; row < input.pieces[i].rows(); ++row) {
      ReadSortedRow(field, input.pieces[i], row, input.columns, entries);
      AppendRow(entries, next++, *matrix);
    }
  }
  matrix->finalize();
  return matrix;
}

}  // namespace

std::string Bytes::Digest() const {
  if (is_scratch) return fmt::format("scratch at {}", static_cast<const void*>(bytes.data()));
  return digest.empty() ? Sha256(bytes) : std::string(digest);
}

Array::Array(Matrix values)
    : rows(values.rows()), columns(values.cols()), is_vector(values.cols() == 1) {
  const auto kept = Share(std::move(values));
  raw = {AsBytes(kept->data(), kept->size()), kept};
}

Eigen::Map<const Matrix> Array::AsMatrix(Matrix& storage) const {
  if (!row_major) return {raw.data<double>(), rows, columns};
  storage = ToMatrix();
  return {storage.data(), rows, columns};
}

Matrix Array::ToMatrix() const {
  if (row_major) return Eigen::Map<const RowMatrix>(raw.data<double>(), rows, columns);
  return Eigen::Map<const Matrix>(raw.data<double>(), rows, columns);
}

SparseArray::SparseArray(SparseMatrix matrix) : rows(matrix.rows()), columns(matrix.cols()) {
  const auto kept = std::make_shared<SparseMatrix>();
  kept->swap(matrix);
  kept->makeCompressed();
  pieces.push_back({{AsBytes(kept->outerIndexPtr(), rows + 1), kept},
                    {AsBytes(kept->innerIndexPtr(), kept->nonZeros())},
                    {AsBytes(kept->valuePtr(), kept->nonZeros())}});
}

Index SparseArray::entries() const {
  Index count = 0;
  for (const SparsePiece& piece : pieces) count += piece.values.size();
  return count;
}

std::string Describe(std::string_view field, const Array& array) {
  return fmt::format("{}: {} by {} values", field, array.rows, array.columns);
}

std::pair<Index, Index> ShapeOf(const AnyMatrix& matrix) {
  return std::visit([](const auto& any) { return std::pair(any.rows, any.columns); }, matrix);
}

Eigen::Map<const Vector> SpreadOut(const Values& values, Index size, Vector& storage) {
  if (values.array) return values.array->AsVector();
  if (values.constant != 0) storage.setConstant(size, values.constant);
  return {storage.data(), storage.size()};
}

Noise ToNoise(const Values& noise) {
  if (!noise.array) return Noise::Scalar(noise.constant);
  if (noise.array->rows == 0) return {};
  return noise.is_matrix() ? Noise::Full(noise.array->ToMatrix())
                           : Noise::Diagonal(noise.array->AsVector());
}

std::shared_ptr<const RowMatrix> ToDense(const Resources& resources, std::string_view field,
                                         const Array& array) {
  const Lease room = resources.Reserve(Describe(field, array), array.bytes());
  const auto* values = array.raw.data<double>();
  auto matrix = LargeMatrix<RowMatrix>(array.rows, array.columns);
  ParallelPieces(array.columns, 64, [&](Index first, Index count) {
    if (array.row_major) {
      matrix.middleCols(first, count) =
          Eigen::Map<const RowMatrix>(values, array.rows, array.columns).middleCols(first, count);
    } else {
      matrix.middleCols(first, count) =
          Eigen::Map<const Matrix>(values, array.rows, array.columns).middleCols(first, count);
    }
  });
  if (!AreFinite(Eigen::Map<const Vector>(values, array.raw.size()))) RequireFinite(field, matrix);
  return Share(std::move(matrix));
}

void CheckOffsets(std::string_view name, const SparseArray& matrix, std::size_t number) {
  const std::string field = NamePiece(name, matrix, number);
  const SparsePiece& piece = matrix.pieces[number];
  const auto* offsets = piece.row_offsets.data<Index>();
  RequireIn(field, offsets[0] == 0, "row offsets start at {}; they must start at 0", offsets[0]);
  for (Index row = 0; row < piece.rows(); ++row) {
    RequireIn(field, offsets[row] <= offsets[row + 1],
              "row offsets go from {} to {} in row {}; they must not decrease", offsets[row],
              offsets[row + 1], row + 1);
  }
  RequireIn(field, offsets[piece.rows()] == piece.values.size(),
            "row offsets end at {}; they must end at the number of values, {}",
            offsets[piece.rows()], piece.values.size());
}

std::shared_ptr<const SparseMatrix> ToSparse(const Resources& resources, std::string_view field,
                                             const AnyMatrix& matrix) {
  if (const auto* dense = std::get_if<Array>(&matrix)) {
    // A value and its column, in the matrix and in two stages of putting it together.
    const Lease room = resources.Reserve(Describe(field, *dense), 6 * dense->bytes());
    Matrix storage;
    const auto values = dense->AsMatrix(storage);
    RequireFinite(field, values);
    return std::make_shared<const SparseMatrix>(values.sparseView());
  }
  const auto& sparse = std::get<SparseArray>(matrix);
  const Index entries = sparse.entries();
  // The matrix, and one row of it.
  const Index words = 2 * (entries + std::min(entries, sparse.columns)) + sparse.rows;
  const Lease room = resources.Reserve(fmt::format("{}: {} values", field, entries),
                                       8 * static_cast<double>(words));
  return Join(field, sparse);
}

}  // namespace hcov

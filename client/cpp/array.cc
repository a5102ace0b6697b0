#include "hcov/detail/client/array.h"

#include <algorithm>

#include "client/cpp/internal/array_data.h"
#include "core/digest/sha256.h"
#include "hcov/detail/client/error.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

template <typename T>
Blob MakeBlob(const T* values, Index count) {
  const std::string_view bytes = AsBytes(values, count);
  return {bytes, Sha256(bytes)};
}

// Cuts the matrix into pieces with so many rows each.
void Cut(const std::vector<Index>& rows, SparseArrayData& data) {
  data.pieces.reserve(rows.size());
  const Index* offsets = data.values.outerIndexPtr();
  for (const Index count : rows) {
    PieceData& piece = data.pieces.emplace_back();
    const Index first = offsets[0];
    for (Index row = 0; row <= count; ++row) piece.offsets.push_back(offsets[row] - first);
    piece.row_offsets = MakeBlob(piece.offsets.data(), count + 1);
    piece.column_indices = MakeBlob(data.values.innerIndexPtr() + first, piece.offsets.back());
    piece.entries = MakeBlob(data.values.valuePtr() + first, piece.offsets.back());
    offsets += count;
  }
}

}  // namespace

Array::Array(Matrix values) {
  auto data = std::make_shared<ArrayData>();
  data->values = std::move(values);
  data->blob = MakeBlob(data->values.data(), data->values.size());
  data_ = std::move(data);
}

const Matrix& Array::values() const {
  static const Matrix none;
  return data_ ? data_->values : none;
}

SparseArray::SparseArray(SparseMatrix values) {
  auto data = std::make_shared<SparseArrayData>();
  SparseMatrix& kept = data->values;
  kept.swap(values);
  kept.makeCompressed();
  Cut({kept.rows()}, *data);
  data_ = std::move(data);
}

SparseArray SparseArray::FromPieces(std::vector<SparseMatrix> pieces) {
  const auto differs = [&](const SparseMatrix& piece) { return piece.cols() != pieces[0].cols(); };
  if (pieces.empty() || std::ranges::any_of(pieces, differs)) {
    throw Error(ErrorCode::kInvalidArgument,
                "pieces: there must be at least one, and all must have the same number of columns");
  }
  std::vector<Index> rows;
  Index all_rows = 0;
  Index entries = 0;
  for (const SparseMatrix& piece : pieces) {
    all_rows += rows.emplace_back(piece.rows());
    entries += piece.nonZeros();
  }
  auto data = std::make_shared<SparseArrayData>();
  SparseMatrix& whole = data->values;
  whole.resize(all_rows, pieces[0].cols());
  whole.reserve(entries);
  Index next = 0;
  for (SparseMatrix& piece : pieces) {
    for (Index row = 0; row < piece.rows(); ++row, ++next) {
      whole.startVec(next);
      for (SparseMatrix::InnerIterator entry(piece, row); entry; ++entry) {
        whole.insertBackByOuterInnerUnordered(next, entry.col()) = entry.value();
      }
    }
    SparseMatrix().swap(piece);  // So that the matrix is never held twice.
  }
  whole.finalize();
  Cut(rows, *data);
  SparseArray array;
  array.data_ = std::move(data);
  return array;
}

const SparseMatrix& SparseArray::values() const {
  static const SparseMatrix none;
  return data_ ? data_->values : none;
}

}  // namespace hcov::client

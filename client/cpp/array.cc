#include "client/cpp/array.h"

#include "client/cpp/internal/array_data.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

template <typename T>
Blob MakeBlob(const T* values, Index count) {
  const std::string_view bytes = wire::AsBytes(values, count);
  return {bytes, wire::Digest(bytes)};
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
  data->row_offsets = MakeBlob(kept.outerIndexPtr(), kept.rows() + 1);
  data->column_indices = MakeBlob(kept.innerIndexPtr(), kept.nonZeros());
  data->entries = MakeBlob(kept.valuePtr(), kept.nonZeros());
  data_ = std::move(data);
}

const SparseMatrix& SparseArray::values() const {
  static const SparseMatrix none;
  return data_ ? data_->values : none;
}

}  // namespace hcov::client

#include "core/nonlinear/scratch.h"

#include "core/base/memory.h"
#include "core/digest/sha256.h"

namespace hcov {

Scratch::Scratch(const Resources& resources, std::string_view what, Index count) {
  Lease room = resources.Reserve(what, 8 * static_cast<double>(count));
  const auto kept =
      std::make_shared<std::pair<Lease, Buffer<double>>>(std::move(room), Buffer<double>(count));
  data = kept->second.data();
  raw = {.bytes = AsBytes(data, count), .owner = kept, .is_scratch = true};
}

Array Scratch::AsRows(Index rows, Index columns) const {
  Array array;
  array.raw = raw;
  array.rows = rows;
  array.columns = columns;
  array.is_vector = false;
  array.row_major = rows > 1 && columns > 1;
  return array;
}

SparseArray Scratch::AsSparse(Index rows, Index columns) const {
  const Index entries = (raw.size() - rows - 1) / 2;
  const auto part = [&](Index first, Index count) {
    return Bytes{.bytes = AsBytes(data + first, count), .owner = raw.owner, .is_scratch = true};
  };
  SparseArray array;
  array.rows = rows;
  array.columns = columns;
  array.pieces = {{part(0, rows + 1), part(rows + 1, entries), part(rows + 1 + entries, entries)}};
  return array;
}

}  // namespace hcov

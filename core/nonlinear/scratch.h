#pragma once

#include "core/base/resources.h"
#include "hcov/detail/array.h"

namespace hcov {

/// Room for so many entries of an array that is used once. Its memory stays set aside for as long
/// as a copy of `raw` lives.
struct Scratch {
  Scratch(const Resources& resources, std::string_view what, Index count);

  Array AsRows(Index rows, Index columns) const;
  /// It holds the row offsets, then the column indices, then the values.
  SparseArray AsSparse(Index rows, Index columns) const;

  Bytes raw;
  double* data;
};

}  // namespace hcov

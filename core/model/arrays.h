#pragma once

#include <utility>

#include "core/base/resources.h"
#include "hcov/detail/array.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// "field: 3 by 2 values", for messages.
std::string Describe(std::string_view field, const Array& array);

/// Rows and columns.
std::pair<Index, Index> ShapeOf(const AnyMatrix& matrix);

/// Empty stands for zero. A constant is spread out in `storage`.
Eigen::Map<const Vector> SpreadOut(const Values& values, Index size, Vector& storage);

/// Refuses values that are not finite, and a matrix that is not symmetric. Signs are not checked.
Noise ToNoise(const Values& noise);

/// Refuses values that are not finite.
std::shared_ptr<const RowMatrix> ToDense(const Resources& resources, std::string_view field,
                                         const Array& array);

/// Refuses row offsets that are out of order.
void CheckOffsets(std::string_view field, const SparseArray& matrix, std::size_t piece);

/// Refuses those too, values that are not finite and columns that are out of range.
std::shared_ptr<const SparseMatrix> ToSparse(const Resources& resources, std::string_view field,
                                             const AnyMatrix& matrix);

}  // namespace hcov

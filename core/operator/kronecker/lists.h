#pragma once

#include <cstdint>
#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov::kronecker {

/// Vectors that are worked on side by side: the width of every table.
inline constexpr Index kLanes = 16;
using Lanes = Eigen::Array<double, 1, kLanes>;
using LaneTable = Eigen::Array<double, Eigen::Dynamic, kLanes, Eigen::RowMajor>;

/// Sparse vectors, end to end.
struct Lists {
  Indices starts = {0};
  std::vector<std::int32_t> index;
  std::vector<double> values;

  Index size() const { return std::ssize(starts) - 1; }
  void Add(Index at, double value) {
    index.push_back(static_cast<std::int32_t>(at));
    values.push_back(value);
  }
  void EndList() { starts.push_back(std::ssize(index)); }
};

/// Row i of `sums` = list which[i] times `table`. Both are row-major, kLanes wide.
void SumLists(const Lists& lists, IndexSpan which, const double* table, double* sums);

/// Column j of `tile` = row rows[j] of `table`, for kLanes rows. Both are row-major, kLanes wide.
void TransposeRows(const double* table, const Index* rows, double* tile);

}  // namespace hcov::kronecker

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov::plot {

struct MatrixBlock {
  Index row = 0;
  Index column = 0;
  Index rows = 0;
  Index columns = 0;
  std::optional<Index> rank;  ///< Absent if it is dense.
};

/// A PNG file of a symmetric matrix, with each block and its mirror image coloured
/// by rank. What no block covers is shown as finer structure. `title` is ASCII.
std::string PlotBlocks(const std::vector<MatrixBlock>& blocks, const std::string& title);

}  // namespace hcov::plot

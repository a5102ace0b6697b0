#pragma once

#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Equal cells between two outer edges.
struct GridAxis {
  double lower = 0;
  double upper = 0;
  Index cells = 0;

  double spacing() const { return (upper - lower) / static_cast<double>(cells); }
  double centre(Index cell) const { return lower + (static_cast<double>(cell) + 0.5) * spacing(); }
};

/// A regular grid of 1 to 3 axes, with unknowns at cell centres. x varies fastest.
class Grid {
 public:
  /// Refuses edges that are not finite and ascending, and sizes outside 1 to kMaxCells.
  explicit Grid(std::vector<GridAxis> axes);

  static constexpr Index kMaxCells = (Index{1} << 31) - 1;

  const std::vector<GridAxis>& axes() const { return axes_; }
  int dimension() const { return static_cast<int>(axes_.size()); }
  Index size() const { return size_; }

  /// A row per cell.
  Matrix Centres() const;

 private:
  std::vector<GridAxis> axes_;
  Index size_ = 1;
};

}  // namespace hcov

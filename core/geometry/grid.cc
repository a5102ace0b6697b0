#include "hcov/detail/grid.h"

#include <cmath>

#include "core/base/error.h"

namespace hcov {

Grid::Grid(std::vector<GridAxis> axes) : axes_(std::move(axes)) {
  RequireIn("grid", !axes_.empty() && axes_.size() <= 3, "{} axes; it must have 1 to 3",
            axes_.size());
  for (int a = 0; a < dimension(); ++a) {
    const GridAxis& axis = axes_[a];
    const char name = "xyz"[a];
    RequireIn("grid", std::isfinite(axis.upper - axis.lower) && axis.lower < axis.upper,
              "{} runs from {} to {}; the edges must be finite and ascending", name, axis.lower,
              axis.upper);
    RequireIn("grid", axis.cells >= 1, "{} has {} cells; it must have at least 1", name,
              axis.cells);
    RequireIn("grid", axis.cells <= kMaxCells / size_,
              "{} has {} cells; the whole grid may have at most {}", name, axis.cells, kMaxCells);
    size_ *= axis.cells;
  }
}

Matrix Grid::Centres() const {
  Matrix centres(size_, dimension());
  Index run = 1;  // Consecutive cells that share a coordinate on this axis.
  for (int a = 0; a < dimension(); ++a) {
    for (Index row = 0; row < size_;) {
      for (Index cell = 0; cell < axes_[a].cells; ++cell, row += run) {
        std::fill_n(&centres(row, a), run, axes_[a].centre(cell));
      }
    }
    run *= axes_[a].cells;
  }
  return centres;
}

}  // namespace hcov

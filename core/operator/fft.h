#pragma once

#include <memory>
#include <optional>

#include "core/geometry/lattice.h"
#include "core/operator/circulant.h"
#include "core/operator/entries.h"
#include "hcov/detail/covariance.h"
#include "hcov/detail/points.h"

namespace hcov {

/// Whether the points are all or part of a regular Cartesian grid, and fill enough of it for FFT.
bool SuitsFft(const Points& points);
/// That grid, if so.
std::optional<Lattice> SuitableLattice(const Points& points);

/// A lattice as Circulant takes it, without its axes of one node.
struct LatticeLevels {
  Circulant::Shape shape = {1, 1, 1};
  Matrix steps;  ///< A row per level, in the kernel's frame.
};
LatticeLevels LevelsOf(const Lattice& lattice, const KernelEvaluator& evaluator);

/// Exact products by circulant embedding. Refuses points that do not suit it.
std::unique_ptr<Covariance> BuildFft(const Points& points,
                                     std::shared_ptr<const KernelEntries> entries,
                                     const Context& context);

}  // namespace hcov

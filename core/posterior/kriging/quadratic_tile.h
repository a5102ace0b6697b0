#pragma once

#include <functional>

#include "core/geometry/cluster_tree.h"
#include "core/posterior/kriging/quadratic_steps.h"

namespace hcov {

/// Targets whose columns have a higher rank than this are joined with no others.
inline constexpr Index kWidestBundle = 640;

struct TileOptions {
  /// The error of a form to stay well within. Nothing here proves that it does.
  double aim = 0;
  /// The most values that the updates of one bundle of targets may take.
  Index most_updates = 0;
  /// Told of each few targets that are begun.
  std::function<void(Index count)> on_targets;
};

/// Writes cᵀ F⁻¹ c for the targets in a node of their tree, at their places in `forms`. Returns
/// false if the updates outgrow their memory.
///
/// The forward sweep adds up z = G (b_R − T b_S) over the factor's steps. A far cell's skeleton
/// reproduces c, so z is next to nothing there and the step is skipped. Once the cells are wider
/// than a node of targets, its columns have a low rank: a few of them go on for all, with those of
/// the node's sibling, and leave a Gram matrix from which every target gets its share.
bool SweepTile(const StepIndex& steps, const ClusterTree& targets, int tile,
               const TileOptions& options, Vector& forms, const Context& context);

}  // namespace hcov

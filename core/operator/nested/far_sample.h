#pragma once

#include <functional>

#include "core/operator/far_field.h"
#include "core/operator/nested/block_partition.h"

namespace hcov {

/// Where the kernel varies with place, no one set of proxies serves all cells. A node is then
/// skeletonized against a weighted sample of its true far points. Keeps references to its
/// arguments.
class FarSampler {
 public:
  FarSampler(const ClusterTree& tree, const BlockPartition& blocks)
      : tree_(tree), blocks_(blocks) {}

  static bool Suits(const KernelEvaluator& kernel) {
    return !kernel.is_stationary() && kernel.smooth_away_from_origin();
  }

  /// Gives `interpolate` ever larger samples, until one is well above the rank that it shows.
  /// A sample has points in the frame, and the roots of the numbers that they stand for.
  using Interpolator = std::function<Interpolation(const Matrix& points, const Vector& weights)>;
  Interpolation Skeletonize(int node, Index expected_rank, const Interpolator& interpolate) const;

 private:
  struct Sample {
    Indices points;
    std::vector<double> weights;
    bool is_whole = true;
  };

  Sample Draw(int node, Index count) const;
  void AddRing(int node, Index count, Random& random, Sample& sample) const;

  const ClusterTree& tree_;
  const BlockPartition& blocks_;
};

}  // namespace hcov

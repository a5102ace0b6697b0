#pragma once

#include <atomic>
#include <string>

#include "core/operator/hierarchical/cross.h"

namespace hcov {

/// Half of the memory of the machine, or of its container, unless the context has a limit.
std::size_t DefaultFactorMemory(const Context& context = {});

/// Counts the memory of low-rank factors, which only the build itself reveals, and ends the build
/// with kResourceExhausted before the system does. Safe to share between threads.
class FactorBudget {
 public:
  FactorBudget(std::size_t limit, Index points, std::string remedy)
      : limit_(limit), points_(points), remedy_(std::move(remedy)) {}

  void Spend(std::size_t bytes);
  /// The most crosses that there is room to work on, for a block of this many rows plus columns.
  Index MostCrosses(Index sides) const;
  [[noreturn]] void FailAsExhausted() const;

  /// Fails at once if a few small blocks show that all those between siblings cannot fit.
  void ForecastWeak(const BlockCompressor& compressor, double row_tolerance,
                    const Context& context) const;

 private:
  std::size_t limit_;
  Index points_;
  std::string remedy_;
  std::atomic<std::size_t> spent_ = 0;
};

/// The error allowed in a block, if a row has `row_tolerance` for `blocks_per_row` blocks.
double BlockTolerance(const ClusterTree& tree, NodePair block, double row_tolerance,
                      double blocks_per_row);

/// The mean number of blocks between siblings that a row has; at least 1.
double WeakBlocksPerRow(const ClusterTree& tree);

}  // namespace hcov

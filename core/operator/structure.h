#pragma once

#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

class Covariance;

/// How an operator is cut into blocks, for people to look at.
struct Structure {
  static constexpr Index kDense = -1;
  static constexpr Index kMostBlocks = 8192;

  /// Ranks at one depth of the cluster tree: of the nodes' bases in h2 and hss, and of the low-rank
  /// blocks in h and hodlr.
  struct Level {
    int level = 0;    ///< The root is on level 0.
    Index nodes = 0;  ///< The bases, or blocks, that have a rank.
    double mean_rank = 0;
    Index largest_rank = 0;
  };

  /// A rectangle of the matrix in tree order. It stands for its mirror image too.
  struct Block {
    Index first_row = 0;
    Index rows = 0;
    Index first_column = 0;  ///< At least `first_row`.
    Index columns = 0;
    Index rank = kDense;
  };

  /// Rows of the matrix that is cut; compressed formats count coincident points once.
  Index size = 0;
  /// From the root down; only those that have ranks. None for dense and fft, which are one block.
  std::vector<Level> levels = {};
  /// The largest kMostBlocks, largest first. What they leave uncovered is zero, or smaller blocks.
  std::vector<Block> blocks = {};
  /// All blocks, listed or not.
  Index block_count = 0;
};

Structure DescribeStructure(const Covariance& covariance);

/// What a format tells its structure to.
class StructureBuilder {
 public:
  void SetSize(Index size) { structure_.size = size; }
  void AddRank(int level, Index rank);
  /// A block or its mirror image, but not both.
  void AddBlock(Structure::Block block);
  Structure Finish() &&;

 private:
  void KeepLargest();

  Structure structure_;
};

}  // namespace hcov

#pragma once

#include "core/operator/kronecker/factor_products.h"
#include "core/operator/kronecker/terms.h"

namespace hcov::kronecker {

/// E times slices, at some of the points.
struct SliceImager {
  const Covariance& space;
  const Terms& slices;
  IndexSpan sources;     ///< The points that the slices index.
  IndexSpan targets;     ///< The points at which images are wanted.
  const Strips* strips;  ///< Of those two; null to use Apply.

  /// The values in a table with a row per target, padded to whole strips.
  Index table_size() const { return RoundUp(std::ssize(targets), kLanes) * kLanes; }
};

/// The images of up to kLanes rows, a row to a lane, formed a chunk of steps at a time.
class SliceImages {
 public:
  SliceImages(const SliceImager& imager, Index chunk_steps, Context context)
      : imager_(imager), chunk_steps_(chunk_steps), context_(std::move(context)) {}

  void SelectRows(Index first, Index count);

  /// Those at which any of the rows has a slice, ascending.
  const Indices& steps() const { return steps_; }
  Index chunk_steps() const { return chunk_steps_; }

  /// A table for each of steps() from `chunk` × chunk_steps() on, as columns. Valid until the next
  /// call for another chunk.
  Eigen::Map<const Matrix> Chunk(Index chunk);

 private:
  void FillByStrips(Index begin, Index end);
  void FillByApply(Index begin, Index end);
  Index LaneOf(Index slice) const { return imager_.slices.rows[slice] - first_row_; }

  const SliceImager& imager_;
  Index chunk_steps_;
  Context context_;
  Index first_row_ = 0;
  Indices steps_;
  Indices slices_;  // By step.
  Indices starts_;  // Of each step's slices.
  Index held_chunk_ = -1;
  Buffer<double> tables_;
};

}  // namespace hcov::kronecker

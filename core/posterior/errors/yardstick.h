#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// What the error of a mean is measured against: its Variation. Blocks of a prior may be in any
/// units, so each has its own, and an error that is within the tolerance is so in every block.
class Yardstick {
 public:
  /// `edges` are those of the blocks. Of several `means`, those of a block count together.
  Yardstick(Indices edges, ConstMatrixRef means, ConstVectorRef prior_mean = Vector());

  bool has_blocks() const { return edges_.size() > 2; }
  /// In the units of Norm.
  double size(Index column = 0) const { return sizes_[column]; }
  /// What takes an error at this unknown to those units.
  double WeightAt(Index unknown) const;
  /// The root mean square of some errors, with the squares of the blocks' added up.
  double Norm(ConstMatrixRef errors) const;
  /// That over the size, and at most 1.
  double Share(ConstVectorRef errors, Index column = 0) const;

 private:
  Indices edges_;
  Vector weights_;
  Vector sizes_;
};

/// The block that an unknown lies in.
Index BlockAt(const Indices& edges, Index unknown);

}  // namespace hcov

#pragma once

#include <memory>
#include <vector>

#include "core/sampling/sampler.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// A field on the unknowns from `first` on, or on those that `picks` gives it to, as in a Piece.
struct PlacedField {
  RandomField field;
  Index first = 0;
  Indices picks = {};

  /// Adds values of the field to those of the unknowns.
  void AddTo(ConstMatrixRef values, MatrixRef sum) const;
};

/// Draws of the sum of independent fields, which it shares, on `size` unknowns.
std::unique_ptr<Sampler> JoinedSampler(std::vector<PlacedField> fields, Index size);

/// Draws W z for a sparse square root W, which adds the share `margin` to each variance.
std::unique_ptr<Sampler> SparseSampler(SparseMatrix root, double margin);

/// A seed for the draws of one of several independent things.
std::uint64_t SeedOfPart(std::uint64_t seed, Index part);

}  // namespace hcov

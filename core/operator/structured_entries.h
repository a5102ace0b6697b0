#pragma once

#include <optional>

#include "core/operator/entries.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// Entries that may be summed against sparse rows faster than they are listed block by block.
class StructuredEntries : public Entries {
 public:
  /// The given rows of the exact Q rightᵀ, or nothing if there is no faster way.
  virtual std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                               const Context& context) const = 0;
  /// Where each independent block of unknowns begins, and where the last ends.
  virtual Indices Edges() const { return {0, size()}; }
};

inline Indices EdgesOf(const Entries& entries) {
  const auto* structured = dynamic_cast<const StructuredEntries*>(&entries);
  return structured != nullptr ? structured->Edges() : Indices{0, entries.size()};
}

}  // namespace hcov

#pragma once

#include <algorithm>

#include "core/base/parallel.h"

namespace hcov {

/// The sum of term(begin, size) over a few pieces of [0, count), which is not empty. The pieces do
/// not depend on the threads, so neither does the rounding.
inline Matrix SumOverPieces(Index count, const std::function<Matrix(Index, Index)>& term) {
  constexpr Index kPieces = 16;
  const Index piece = std::max<Index>(count / kPieces + 1, 1024);
  std::vector<Matrix> terms((count + piece - 1) / piece);
  ParallelPieces(count, piece,
                 [&](Index first, Index size) { terms[first / piece] = term(first, size); });
  for (std::size_t i = 1; i < terms.size(); ++i) terms[0] += terms[i];
  return std::move(terms.at(0));
}

}  // namespace hcov

#pragma once

#include <cstdint>

#include "core/base/matrix.h"

namespace hcov {

/// A small seeded generator (SplitMix64) that gives the same numbers with every standard library.
class Random {
 public:
  explicit Random(std::uint64_t seed) : state_(seed) {}

  std::uint64_t Bits() {
    std::uint64_t z = state_ += 0x9e3779b97f4a7c15ULL;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
  }
  /// In [0, 1).
  double Uniform() { return static_cast<double>(Bits() >> 11) * 0x1p-53; }
  /// In [0, count).
  Index Below(Index count) { return static_cast<Index>(Bits() % count); }

 private:
  std::uint64_t state_;
};

/// `count` distinct indices below `size`, one from each of as many equal stretches; all of them if
/// there are no more.
Indices SpreadSample(Index size, Index count, Random& random);

/// `count` ascending indices, with repeats, drawn in proportion to `weights`; none if all are zero.
Indices WeightedSample(const Vector& weights, Index count, Random& random);

}  // namespace hcov

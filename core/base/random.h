#pragma once

#include <cstdint>

#include "hcov/detail/matrix.h"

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

/// Puts them in a random order.
void Shuffle(Indices& indices, Random& random);

/// `count` distinct indices below `size`, one from each of as many equal stretches; all of them if
/// there are no more.
Indices SpreadSample(Index size, Index count, Random& random);

/// `count` ascending indices, with repeats, drawn in proportion to `weights`; none if all are zero.
Indices WeightedSample(const Vector& weights, Index count, Random& random);

/// Indices drawn with unequal chances. A sum over all is about that over these, times `stands_for`.
struct Sample {
  Indices indices;
  Vector stands_for;  ///< 1 for those that were certain to be drawn.
};

/// Chances that mix several ideas of what matters, so that an error that sits on a few items is
/// found if any one of them points there.
class Importance {
 public:
  explicit Importance(Index size) : chances_(Vector::Zero(size)) {}

  /// Each gives its own weights as much say as any other's. Zero or non-finite ones have none.
  Importance& Add(ConstVectorRef weights);
  Importance& AddEven();
  /// The squares of the entries, with every column counting alike.
  Importance& AddSquares(ConstMatrixRef columns);

  const Vector& chances() const { return chances_; }
  /// About `count` items. Those whose chance comes to a whole draw are taken once, for certain.
  Sample Draw(Index count, Random& random) const;

 private:
  Vector chances_;
};

}  // namespace hcov

#include "core/base/random.h"

#include <cmath>
#include <utility>

namespace hcov {

void Shuffle(Indices& indices, Random& random) {
  for (Index i = std::ssize(indices); i > 1; --i)
    std::swap(indices[i - 1], indices[random.Below(i)]);
}

Indices SpreadSample(Index size, Index count, Random& random) {
  if (size <= count) return AllIndices(size);
  Indices sample(count);
  for (Index i = 0; i < count; ++i) {
    const Index begin = i * size / count;
    sample[i] = begin + random.Below((i + 1) * size / count - begin);
  }
  return sample;
}

Indices WeightedSample(const Vector& weights, Index count, Random& random) {
  const double step = weights.sum() / static_cast<double>(count);
  Indices sample;
  double next = step * random.Uniform();
  double reached = 0;
  constexpr Index kRun = 64;
  for (Index i = 0; i < weights.size(); ++i) {
    if (i % kRun == 0 && i + kRun <= weights.size()) {
      // Most runs hold no sample, and their sums vectorize.
      if (const double end = reached + weights.segment<kRun>(i).sum(); end <= next) {
        reached = end;
        i += kRun - 1;
        continue;
      }
    }
    reached += weights[i];
    while (next < reached && std::ssize(sample) < count) {
      sample.push_back(i);
      next = step * (static_cast<double>(sample.size()) + random.Uniform());
    }
  }
  return sample;
}

Importance& Importance::Add(ConstVectorRef weights) {
  if (const double sum = weights.sum(); std::isnormal(sum)) chances_ += weights * (1 / sum);
  return *this;
}

Importance& Importance::AddEven() {
  chances_.array() += 1 / static_cast<double>(chances_.size());
  return *this;
}

Importance& Importance::AddSquares(ConstMatrixRef columns) {
  for (Index j = 0; j < columns.cols(); ++j) {
    const double norm = SafeNorm(columns.col(j)) * std::sqrt(static_cast<double>(columns.cols()));
    if (std::isnormal(norm)) chances_ += (columns.col(j) * (1 / norm)).cwiseAbs2();
  }
  return *this;
}

Sample Importance::Draw(Index count, Random& random) const {
  Indices indices;
  Vector rest = chances_;
  const bool takes_all = (rest.array() > 0).count() <= count;
  double step = 0;
  for (Index taken = -1; taken < std::ssize(indices) && std::ssize(indices) < count;) {
    taken = std::ssize(indices);
    step = takes_all ? 0 : rest.sum() / static_cast<double>(count - taken);
    for (Index i = 0; i < rest.size(); ++i) {
      if (rest[i] <= step) continue;
      indices.push_back(i);
      rest[i] = 0;
    }
  }
  const Index certain = std::ssize(indices);
  if (step > 0 && certain < count) {
    for (const Index i : WeightedSample(rest, count - certain, random)) indices.push_back(i);
  }
  Vector stands_for = Vector::Ones(std::ssize(indices));
  for (Index k = certain; k < stands_for.size(); ++k) stands_for[k] = step / rest[indices[k]];
  return {std::move(indices), std::move(stands_for)};
}

}  // namespace hcov

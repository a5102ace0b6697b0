#include "core/base/random.h"

namespace hcov {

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
  for (Index i = 0; i < weights.size(); ++i) {
    reached += weights[i];
    while (next < reached && std::ssize(sample) < count) {
      sample.push_back(i);
      next = step * (static_cast<double>(sample.size()) + random.Uniform());
    }
  }
  return sample;
}

}  // namespace hcov

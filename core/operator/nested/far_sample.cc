#include "core/operator/nested/far_sample.h"

#include <algorithm>
#include <cmath>

namespace hcov {
namespace {

double P(const char* n, double d) {
  const char* v = getenv(n);
  return v ? atof(v) : d;
}
// A random sample shows the full rank only if it is well above it.
const double kOversampling = P("OV", 3);
constexpr Index kLeastExtra = 16;
// The share of the sample of each ring that the next one gets, and the least that any does.
const double kFalloff = P("FO", 0.6);
const Index kLeastInRing = P("LR", 4);

Index SampleFor(Index rank) {
  return static_cast<Index>(kOversampling * static_cast<double>(rank)) + kLeastExtra;
}

}  // namespace

Interpolation FarSampler::Skeletonize(int node, Index expected_rank,
                                      const Interpolator& interpolate) const {
  for (Index count = SampleFor(expected_rank);;) {
    const Sample sample = Draw(node, count);
    Interpolation found =
        interpolate(tree_.points()(sample.points, Eigen::all),
                    Eigen::Map<const Vector>(sample.weights.data(), std::ssize(sample.weights)));
    if (sample.is_whole || 4 * SampleFor(found.rank()) <= 5 * count) return found;
    count = 5 * SampleFor(found.rank()) / 4;
  }
}

// The far field is made of rings: the partners of the node, and those of each of its ancestors.
FarSampler::Sample FarSampler::Draw(int node, Index count) const {
  Random random(node);
  Sample sample;
  double share = (1 - kFalloff) * static_cast<double>(count);
  for (; node > 0; node = tree_.node(node).parent) {
    if (blocks_.Partners(SkeletonOf(node)).empty()) continue;
    AddRing(node, std::max(static_cast<Index>(share), kLeastInRing), random, sample);
    share *= kFalloff;
  }
  return sample;
}

// Each partner gets a like part, however many points it has, and tree order spreads that over it.
void FarSampler::AddRing(int node, Index count, Random& random, Sample& sample) const {
  const auto partners = blocks_.Partners(SkeletonOf(node));
  const double rate = static_cast<double>(count) / static_cast<double>(partners.size());
  double credit = random.Uniform();
  for (const Slot slot : partners) {
    const ClusterTree::Node& partner = tree_.node(NodeOf(slot));
    credit += rate;
    const auto due = static_cast<Index>(credit);
    credit -= static_cast<double>(due);
    const Index taken = std::min(due, partner.size);
    sample.is_whole = sample.is_whole && taken == partner.size;
    for (Index k = 0; k < taken; ++k) {
      const Index begin = partner.begin + partner.size * k / taken;
      const Index size = partner.begin + partner.size * (k + 1) / taken - begin;
      sample.points.push_back(begin + random.Below(size));
      sample.weights.push_back(std::sqrt(static_cast<double>(tree_.Originals(begin, size).size()) /
                                         std::min(rate, 1.0)));
    }
  }
}

}  // namespace hcov

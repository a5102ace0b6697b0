#include "core/sampling/sampler.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/geometry/cluster_tree.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

// The values that one generator gives. Changing it changes every draw.
constexpr Index kRun = 4096;
constexpr Index kWidestBlock = 128;
constexpr Index kMostBlockValues = Index{96} << 20;
// Arrays of the size of a block of draws that sampling or conditioning holds at once.
constexpr Index kCopies = 8;

// Marsaglia's polar method.
void FillNormal(Random random, double* values, Index count) {
  for (Index i = 0; i < count;) {
    const double u = 2 * random.Uniform() - 1;
    const double v = 2 * random.Uniform() - 1;
    const double squared = u * u + v * v;
    if (squared >= 1 || squared == 0) continue;
    const double factor = std::sqrt(-2 * std::log(squared) / squared);
    values[i++] = factor * u;
    if (i < count) values[i++] = factor * v;
  }
}

Index ValuesPerDraw(const Sampler& sampler) {
  return sampler.white_held() + kCopies * sampler.size();
}

}  // namespace

Matrix WhiteNoise(std::uint64_t seed, Stream stream, Index rows, Index first, Index count) {
  Matrix white = LargeMatrix(rows, count);
  const Index runs = (rows + kRun - 1) / kRun;
  ParallelFor(runs * count, [&](Index task) {
    const Index column = task / runs;
    const Index begin = task % runs * kRun;
    std::uint64_t state = Random(seed).Bits();
    for (const Index part : {static_cast<Index>(stream), first + column, begin}) {
      state = Random(state ^ static_cast<std::uint64_t>(part)).Bits();
    }
    FillNormal(Random(state), &white(begin, column), std::min(kRun, rows - begin));
  });
  return white;
}

Matrix Sampler::Draw(std::uint64_t seed, Index first, Index count, const Context& context) const {
  return Correlate(WhiteNoise(seed, Stream::kField, white_size(), first, count), context);
}

Matrix Sampler::DrawErrors(Index count, const Context& /*context*/) const {
  return deviations_.asDiagonal() * WhiteNoise(0, Stream::kProbe, size(), 0, count);
}

Matrix RandomField::Draw(std::uint64_t seed, Index first, Index count,
                         const Context& context) const {
  Matrix draws = sampler->Draw(seed, first, count, context);
  draws.array().colwise() *= factors.array();
  return draws;
}

Index RandomField::BlockWidth(Index count, std::size_t memory_limit) const {
  const Index values = WorkspaceAllowance(kMostBlockValues, memory_limit);
  return std::min(count, std::clamp<Index>(values / ValuesPerDraw(*sampler), 1, kWidestBlock));
}

double RandomField::BlockBytes(Index count, std::size_t memory_limit) const {
  const Index width = BlockWidth(count, memory_limit);
  return 8 * static_cast<double>(width * ValuesPerDraw(*sampler)) +
         sampler->WorkspaceBytes(width, memory_limit);
}

Matrix RandomField::DrawAll(std::uint64_t seed, Index count, const Finisher& finish,
                            const Context& context) const {
  const Context quiet = {.is_cancelled = context.is_cancelled,
                         .memory_limit = context.memory_limit};
  Matrix draws = LargeMatrix(sampler->size(), count);
  const Index width = BlockWidth(count, context.memory_limit);
  for (Index first = 0; first < count; first += width) {
    context.Report("drawing", static_cast<double>(first) / static_cast<double>(count));
    auto block = draws.middleCols(first, std::min(width, count - first));
    block = Draw(seed, first, block.cols(), quiet);
    finish(first, block, quiet);
    RequireIn("model", block.allFinite(), "the draws overflow; rescale the prior or its mean");
  }
  return draws;
}

Indices Representatives(const Matrix& points, const Context& context, int axes) {
  constexpr Index kLeafSize = 32;
  const ClusterTree tree(points, kLeafSize, context, axes);
  Indices representatives = tree.positions();
  for (Index& point : representatives) point = tree.Originals(point, 1).front();
  return representatives;
}

}  // namespace hcov

#include "core/posterior/kriging/quadratic_forms.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <limits>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/small_products.h"
#include "core/operator/footprint.h"
#include "core/posterior/kriging/compact_forms.h"
#include "core/posterior/kriging/quadratic_tile.h"

namespace hcov {
namespace {

// Up to this many, targets cost less in full sweeps than in tiles with their checks.
constexpr Index kMostTargetsInFull = 128;
constexpr Index kLargestTile = 16'384;
constexpr Index kChecksInTile = 30;
// The checked targets must be this far inside the allowed error, to speak for the others.
constexpr double kAccept = 0.1;
constexpr int kMostAttempts = 3;
// A full sweep holds its columns, their copy in the factor's order, and two results.
constexpr Index kCopiesInSweep = 4;
// What a tile keeps for each target until its end, and how many sets of updates a thread holds.
constexpr Index kTileValuesPerTarget = 1024;
constexpr Index kUpdatesHeld = 3;

Index ThreadAllowance(Index values, std::size_t memory_limit) {
  return WorkspaceAllowance(values * ThreadCount(), memory_limit) / ThreadCount();
}

Index SweepWidth(Index targets, Index sites, std::size_t memory_limit) {
  const Index fits = ThreadAllowance(Index{48} << 20, memory_limit) / (kCopiesInSweep * sites);
  const Index share = RoundUp((targets + ThreadCount() - 1) / ThreadCount(), kRowUnit);
  const Index best = sites > 30'000 ? 48 : 240;
  return std::clamp(std::min(fits, share) / kRowUnit * kRowUnit, kRowUnit, best);
}

Index TileSize(std::size_t memory_limit) {
  const Index values = ThreadAllowance(kLargestTile * kTileValuesPerTarget, memory_limit);
  return std::max<Index>(values / kTileValuesPerTarget, 1024);
}

Index MostUpdates(Index sites, std::size_t memory_limit) {
  const Index values = ThreadAllowance(kUpdatesHeld << 24, 2 * memory_limit) / kUpdatesHeld;
  return std::min(values, sites * 2 * kWidestBundle);
}

// Whether Forward is W⁻¹ for F = W Wᵀ.
bool HasRoot(const Factorization& factor) {
  const InverseLayout layout = factor.layout();
  return factor.is_definite() &&
         (layout == InverseLayout::kCholesky || layout == InverseLayout::kHodlr ||
          layout == InverseLayout::kSkeleton);
}

// Whether targets are so many that a small factor of any kind gains from their low rank.
bool SuitsOneStep(Index targets, Index sites, std::size_t memory_limit) {
  const Index values = kCopiesInSweep * sites * sites;
  return sites >= 300 && sites <= 2500 && targets >= 8 * sites &&
         WorkspaceAllowance(values, memory_limit) == values;
}

// F as a single elimination of all its unknowns, with G = W⁻¹. As in any skeleton factor, the
// sites' scales are taken out: compression would overlook the small ones, whose weights are the
// largest.
SkeletonFactor AsOneStep(const Factorization& factor, const Vector& site_scale,
                         const Context& context) {
  const Index size = site_scale.size();
  const Indices all = AllIndices(size);
  const Vector scales = (site_scale.array() > 0).select(site_scale, 1);
  std::vector<SkeletonFactor::Round> rounds(1);
  rounds[0].push_back({.redundant = Int32s(all.begin(), all.end()),
                       .coupled = {},
                       .interpolation = RowMatrix(size, 0),
                       .inverse_root = factor.Forward(Matrix(scales.asDiagonal()), context),
                       .multipliers = RowMatrix(size, 0)});
  return {all, scales, std::move(rounds)};
}

Vector SweepInFull(const CrossEntries& entries, const Factorization& factor, IndexSpan targets,
                   const Context& context) {
  const Index size = std::ssize(targets);
  const Context quiet = {.is_cancelled = context.is_cancelled};
  Vector forms(size);
  std::atomic<Index> done = 0;
  const Index width = SweepWidth(size, entries.round.sites.rows(), context.memory_limit);
  ParallelPieces(size, width, [&](Index begin, Index count) {
    context.Report("variance",
                   static_cast<double>(done.fetch_add(count)) / static_cast<double>(size));
    const RowMatrix rows = entries.Rows(targets.subspan(begin, count));
    const Eigen::Map<const Matrix> columns(rows.data(), rows.cols(), count);
    if (HasRoot(factor)) {
      forms.segment(begin, count) = factor.Forward(columns, quiet).colwise().squaredNorm();
    } else {
      forms.segment(begin, count) =
          factor.Solve(columns, quiet).cwiseProduct(columns).colwise().sum();
    }
  });
  return forms;
}

// Sweeps tiles through the parts of a skeleton factor that matter to them, and checks each.
class TiledForms {
 public:
  // `steps` is `factor` itself, or the same matrix in that form.
  TiledForms(const CrossEntries& entries, const Factorization& factor, const SkeletonFactor& steps,
             double allowed_error, const Context& context)
      : entries_(entries),
        factor_(factor),
        allowed_error_(allowed_error),
        context_(context),
        steps_(steps, entries),
        tree_(entries.round.targets, 16, context, entries.round.evaluator.dimension()),
        forms_(tree_.points().rows()) {}

  Forms Run() {
    std::vector<int> tiles;
    Cut(0, tiles);
    double aim = allowed_error_;
    for (int attempt = 0; attempt < kMostAttempts && !tiles.empty(); ++attempt, aim *= 0.01) {
      tiles = Failures(SweepTiles(tiles, aim));
    }
    for (const int tile : tiles) GiveUp(tile);
    forms_(left_over_) = InFull(left_over_, context_);
    return {forms_(tree_.positions()), full_sweeps_};
  }

 private:
  void Cut(int id, std::vector<int>& tiles) {
    const ClusterTree::Node& node = tree_.node(id);
    if (node.size <= 2 * kChecksInTile) {
      GiveUp(id);
    } else if (node.is_leaf() || node.size <= TileSize(context_.memory_limit)) {
      tiles.push_back(id);
    } else {
      for (int i = 0; i < node.children; ++i) Cut(node.first_child + i, tiles);
    }
  }

  void GiveUp(int tile) {
    const ClusterTree::Node& node = tree_.node(tile);
    for (Index i = 0; i < node.size; ++i) left_over_.push_back(node.begin + i);
  }

  // `points` are places among the tree's distinct points.
  Vector InFull(Indices points, const Context& context) {
    for (Index& point : points) point = tree_.Originals(point, 1).front();
    full_sweeps_ += std::ssize(points);
    return SweepInFull(entries_, factor_, points, context);
  }

  // Returns the tiles that kept within their memory.
  std::vector<int> SweepTiles(const std::vector<int>& tiles, double aim) {
    Index total = 0;
    for (const int tile : tiles) total += tree_.node(tile).size;
    std::atomic<Index> done = 0;
    const TileOptions options = {
        .aim = aim,
        .most_updates = MostUpdates(entries_.round.sites.rows(), context_.memory_limit),
        .on_targets = [&](Index count) {
          context_.Report("variance",
                          static_cast<double>(done.fetch_add(count)) / static_cast<double>(total));
        }};
    std::vector<char> fitted(tiles.size());
    ParallelFor(std::ssize(tiles), [&](Index i) {
      fitted[i] = SweepTile(steps_, tree_, tiles[i], options, forms_, context_) ? 1 : 0;
    });
    std::vector<int> swept;
    for (std::size_t i = 0; i < tiles.size(); ++i) {
      if (fitted[i] != 0) {
        swept.push_back(tiles[i]);
      } else {
        GiveUp(tiles[i]);
      }
    }
    return swept;
  }

  // Targets from all over each tile, and those that are farthest from the sites and nearest.
  Indices ChooseChecks(const std::vector<int>& tiles) {
    Indices checks;
    for (const int tile : tiles) {
      const ClusterTree::Node& node = tree_.node(tile);
      Indices chosen = SpreadSample(node.size, kChecksInTile - 2, random_);
      forms_.segment(node.begin, node.size).minCoeff(&chosen.emplace_back());
      forms_.segment(node.begin, node.size).maxCoeff(&chosen.emplace_back());
      for (const Index i : chosen) checks.push_back(node.begin + i);
    }
    return checks;
  }

  std::vector<int> Failures(const std::vector<int>& tiles) {
    const Indices checks = ChooseChecks(tiles);
    const Vector exact = InFull(
        checks, {.is_cancelled = context_.is_cancelled, .memory_limit = context_.memory_limit});
    // Two orders of summation differ by this much, however little is left out.
    const Eigen::ArrayXd rounding =
        256 * std::numeric_limits<double>::epsilon() * exact.array().abs();
    const Eigen::ArrayXd errors = (forms_(checks) - exact).array().abs() - rounding;
    std::vector<int> failures;
    for (Index i = 0; i < std::ssize(tiles); ++i) {
      const auto own = errors.segment(i * kChecksInTile, kChecksInTile);
      if (!(own <= kAccept * allowed_error_).all()) failures.push_back(tiles[i]);
    }
    return failures;
  }

  const CrossEntries& entries_;
  const Factorization& factor_;
  double allowed_error_;
  const Context& context_;
  StepIndex steps_;
  ClusterTree tree_;
  Vector forms_;  // For the tree's distinct points.
  Indices left_over_;
  Index full_sweeps_ = 0;
  Random random_{13};
};

}  // namespace

Forms ComputeForms(const CrossEntries& entries, const Factorization& factor, double allowed_error,
                   const Context& context) {
  const Index targets = entries.round.targets.rows();
  const auto* skeletons = dynamic_cast<const SkeletonFactor*>(&factor);
  if (skeletons != nullptr && targets > kMostTargetsInFull && allowed_error > 0) {
    return TiledForms(entries, factor, *skeletons, allowed_error, context).Run();
  }
  if (auto forms = CompactForms(entries, factor, allowed_error, context))
    return {std::move(*forms)};
  const Index sites = entries.round.sites.rows();
  // In a volume the tiles have high ranks, so they need more targets to pay.
  const Index worth = entries.round.evaluator.dimension() >= 3 ? targets / 5 : targets;
  if (HasRoot(factor) && SuitsOneStep(worth, sites, context.memory_limit) && allowed_error > 0) {
    const SkeletonFactor step = AsOneStep(factor, entries.site_scale, context);
    return TiledForms(entries, factor, step, allowed_error, context).Run();
  }
  return {SweepInFull(entries, factor, AllIndices(targets), context), targets};
}

double QuadraticFormsBytes(Index targets, Index sites, std::size_t memory_limit) {
  const Index in_full = kCopiesInSweep * sites * SweepWidth(targets, sites, memory_limit);
  const Index in_tiles =
      kUpdatesHeld * std::min(MostUpdates(sites, memory_limit), sites * targets) +
      std::min(targets, TileSize(memory_limit)) * kTileValuesPerTarget;
  const Index values = targets > kMostTargetsInFull ? std::max(in_full, in_tiles) : in_full;
  const Index root =
      SuitsOneStep(targets, sites, memory_limit) ? kCopiesInSweep * sites * sites : 0;
  return 8 * static_cast<double>(values * ThreadCount() + root + 16 * (targets + sites));
}

}  // namespace hcov

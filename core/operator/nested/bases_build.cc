#include <algorithm>
#include <atomic>
#include <cmath>
#include <optional>

#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/far_field.h"
#include "core/operator/nested/bases.h"
#include "core/operator/nested/far_sample.h"
#include "core/operator/nested/shared_skeleton.h"

namespace hcov {
namespace {

// A shared skeleton serves the whole cell, so it is larger than a node's own, but it costs far less
// to find and to apply. It is taken by nodes with nearly as many inputs as it has entries, if there
// are enough of them, and unless their points lie on a curve or a sheet and need far fewer.
constexpr Index kLeastSharers = 12;
constexpr double kLeastInputShare = 0.5;
constexpr double kMostRankGrowth = 2;
constexpr Index kProbedNodes = 4;

// Entries of the extended vector: where they are, and the factor by which an error in each reaches
// the matrix.
struct Entries {
  Index begin = 0;
  Matrix locations;
  Vector weights;
};

Entries DistinctPoints(const ClusterTree& tree) {
  const Index count = tree.points().rows();
  Entries entries{0, LargeMatrix(count, tree.points().cols()), Vector::Ones(count)};
  entries.locations = tree.points();
  for (Index i = 0; i < count && tree.has_copies(); ++i) {
    entries.weights[i] = std::sqrt(static_cast<double>(tree.Originals(i, 1).size()));
  }
  return entries;
}

}  // namespace

// Works from the leaves up. A node takes its level's shared skeleton, or is skeletonized against
// the level's proxies, or against the true far points where those are few or the kernel is too
// rough for proxies, or against a sample of those where it varies with place.
class NestedBases::Builder {
 public:
  Builder(NestedBases& bases, const Admissibility& admissibility, const BlockPartition& blocks,
          const KernelEvaluator& kernel, double row_tolerance, const Context& context)
      : bases_(bases),
        admissibility_(admissibility),
        tree_(admissibility.tree()),
        kernel_(kernel),
        row_tolerance_(row_tolerance),
        context_(context),
        selector_(admissibility, kernel),
        blocks_(blocks),
        has_far_field_(tree_.node_count()),
        points_(DistinctPoints(tree_)),
        extended_(tree_.points().rows()) {
    for (int id = 0; id < tree_.node_count(); ++id) {
      const ClusterTree::Node& node = tree_.node(id);
      has_far_field_[id] =
          !blocks.Partners(SkeletonOf(id)).empty() || (id > 0 && has_far_field_[node.parent]);
      if (!node.is_leaf()) continue;
      bases_.transfers_[id].inputs = {node.begin, node.size};
      SetMultiplicity(PointsOf(id), Weights(id));
    }
  }

  void Run() {
    Index active = tree_.points().rows();
    for (int level = tree_.levels() - 1; level >= 0; --level) {
      context_.Report("compressing", 1 - static_cast<double>(level + 1) / tree_.levels());
      const int first = tree_.level_begin(level);
      std::vector<int> compressed;
      double row_tolerance = row_tolerance_;
      double true_cost = 0;
      for (int id = first; id < tree_.level_begin(level + 1); ++id) {
        bases_.transfers_[id].inputs = bases_.InputsOf(tree_, id);
        if (!WorthCompressing(id)) continue;
        compressed.push_back(id);
        true_cost += ProxySelector::TrueCost(Inputs(id).size, active);
        row_tolerance = std::min(row_tolerance, RowTolerance(id));
      }
      const std::optional<Proxies> proxies =
          selector_.Select(level, row_tolerance, true_cost, context_);
      const std::optional<SharedSkeleton> shared = Share(level, compressed, proxies, row_tolerance);
      std::vector<Interpolation> own(tree_.level_size(level));
      ParallelFor(std::ssize(own), [&](Index i) {
        context_.ThrowIfCancelled();
        const int id = first + static_cast<int>(i);
        if (!bases_.transfer(id).shared) own[i] = Skeletonize(id, proxies);
      });
      Keep(level, own, shared);
      for (int id = first; id < tree_.level_begin(level + 1); ++id) {
        active += bases_.transfer(id).rank() - Inputs(id).size;
      }
    }
    bases_.LocateSkeletons(tree_, extended_);
    bases_.build_work_ = {.flops = 2 * static_cast<double>(multiplications_),
                          .evaluations = static_cast<double>(evaluations_)};
  }

 private:
  // Chains of only children, and nodes too small to shrink, pass their inputs on.
  bool WorthCompressing(int id) const {
    return has_far_field_[id] && tree_.node(id).children != 1 && Inputs(id).size > 1;
  }

  // The error allowed in each row of a node. The squares of the shares sum to about 1 along a
  // path, and favour the levels with many nodes, where the cost is.
  double RowTolerance(int id) const {
    const double leaves =
        static_cast<double>(tree_.node(id).size) / static_cast<double>(tree_.leaf_size());
    return row_tolerance_ * std::sqrt(std::clamp(0.2 / std::sqrt(leaves), 0.01, 0.25));
  }

  // Finds the level's shared skeleton, if it pays, and marks those of `nodes` that take it.
  std::optional<SharedSkeleton> Share(int level, std::vector<int> nodes,
                                      const std::optional<Proxies>& proxies, double row_tolerance) {
    const bool touches_far_field = admissibility_.weak() && !admissibility_.IsResolved(level);
    if (!proxies || touches_far_field || std::ssize(nodes) < kLeastSharers) return std::nullopt;
    auto shared = SharedSkeleton::Find(tree_, level, kernel_, *proxies, row_tolerance, context_);
    if (!shared) return std::nullopt;
    const auto rank = static_cast<double>(shared->rank());
    std::erase_if(nodes, [&](int id) {
      return static_cast<double>(Inputs(id).size) < kLeastInputShare * rank;
    });
    if (std::ssize(nodes) < kLeastSharers) return std::nullopt;
    const Index with_shared_inputs =
        std::ranges::count_if(nodes, [&](int id) { return bases_.HasSharedInputs(tree_, id); });
    if (2 * with_shared_inputs < std::ssize(nodes) &&
        rank > kMostRankGrowth * MeanOwnRank(nodes, proxies)) {
      return std::nullopt;
    }
    for (const int id : nodes) bases_.transfers_[id].shared = true;
    return shared;
  }

  double MeanOwnRank(const std::vector<int>& nodes, const std::optional<Proxies>& proxies) const {
    Vector ranks(kProbedNodes);
    ParallelFor(kProbedNodes, [&](Index i) {
      const int id = nodes[(2 * i + 1) * std::ssize(nodes) / (2 * kProbedNodes)];
      ranks[i] = static_cast<double>(Skeletonize(id, proxies).rank());
    });
    return ranks.mean();
  }

  Interpolation Skeletonize(int id, const std::optional<Proxies>& proxies) const {
    if (!WorthCompressing(id)) {
      Interpolation all = Interpolation::Identity(Weights(id));
      if (has_far_field_[id]) return all;
      return {std::move(all.order), RowMatrix(Inputs(id).size, 0), Vector()};
    }
    const Matrix points = Locations(id);
    const double allowed = RowTolerance(id) * std::sqrt(static_cast<double>(tree_.Population(id)));
    if (admissibility_.separation() != nullptr) {
      const auto inputs_of = [&](int node) { return Weighted{Locations(node), Weights(node)}; };
      // A sample is fitted better than the field it stands for, hence half the error.
      return InterpolateColumns(SampleFarField(admissibility_, blocks_, kernel_, id, inputs_of),
                                Weights(id), allowed / 2, context_);
    }
    FarField far_field(kernel_, points, Weights(id), allowed, context_);
    Index far_points = proxies ? proxies->weights.size() : 0;
    if (proxies) far_field.AddProxies(*proxies, 1, tree_, id);
    for (const int far : admissibility_.FarCells(id, /*only_touching=*/proxies.has_value())) {
      far_field.AddPoints(Locations(far), Weights(far));
      far_points += Inputs(far).size;
    }
    Interpolation found = far_field.Interpolate();
    CountWork(id, far_points, found.rank());
    return found;
  }

  void CountWork(int id, Index far_points, Index rank) const {
    evaluations_ += Inputs(id).size * far_points;
    multiplications_ += Inputs(id).size * (far_points + rank / 2) * rank;
  }

  // Packs a level's transfers, and appends its skeletons to the extended vector.
  void Keep(int level, const std::vector<Interpolation>& own,
            const std::optional<SharedSkeleton>& shared) {
    const int first = tree_.level_begin(level);
    Entries skeletons;
    skeletons.begin = extended_;
    for (Index i = 0; i < std::ssize(own); ++i) {
      Transfer& transfer = bases_.transfers_[first + i];
      transfer.skeleton = {extended_, transfer.shared ? shared->rank() : own[i].rank()};
      extended_ += transfer.rank();
    }
    skeletons.locations = LargeMatrix(extended_ - skeletons.begin, tree_.points().cols());
    skeletons.weights = LargeMatrix<Vector>(extended_ - skeletons.begin, 1);

    const Layout layout = bases_.LayOut(tree_, level);
    Level& storage = bases_.levels_[level];
    storage = {Buffer<std::int32_t>(layout.orders), Buffer<double>(layout.coefficients),
               shared ? shared->offsets() : Matrix()};
    std::fill_n(storage.coefficients.data() + layout.coefficients - kRowUnit, kRowUnit, 0.0);
    bases_.Attach(tree_, level, layout);
    const Index piece = std::clamp<Index>(std::ssize(own) / ThreadCount() / 8, 1, 64);
    ParallelPieces(std::ssize(own), piece, [&](Index begin, Index count) {
      context_.ThrowIfCancelled();
      Buffer<double> scratch;
      for (Index i = begin; i < begin + count; ++i) {
        const int id = first + static_cast<int>(i);
        double* coefficients = storage.coefficients.data() + layout.coefficients_at[i];
        if (!bases_.transfer(id).shared) {
          std::ranges::copy(own[i].order, storage.orders.data() + layout.order_at[i]);
          std::copy_n(own[i].coefficients.data(), own[i].coefficients.size(), coefficients);
          Place(id, own[i].weights, 1, skeletons);
          continue;
        }
        if (id == layout.common || !bases_.HasSharedInputs(tree_, id)) {
          shared->Interpolate(Offsets(id), coefficients, scratch);
          CountWork(id, shared->proxy_count(), shared->rank());
        }
        Place(id, shared->unit_weights(), std::sqrt(static_cast<double>(tree_.Population(id))),
              skeletons);
      }
    });
    below_ = std::move(skeletons);
  }

  void Place(int id, const Vector& weights, double scale, Entries& skeletons) const {
    const Index at = bases_.transfer(id).skeleton.begin - skeletons.begin;
    for (int a = 0; a < skeletons.locations.cols(); ++a) {
      bases_.LocateSkeleton(tree_, id, a, Locations(id).col(a).data(),
                            skeletons.locations.col(a).data() + at);
    }
    skeletons.weights.segment(at, weights.size()) = scale * weights;
    SetMultiplicity(SkeletonOf(id), skeletons.weights.segment(at, weights.size()));
  }

  void SetMultiplicity(Slot slot, ConstVectorRef weights) const {
    if (weights.size() == 0) return;
    bases_.multiplicities_[slot] =
        static_cast<float>(weights.squaredNorm() / static_cast<double>(weights.size()));
  }

  // These four describe the inputs of a leaf, or of a node of the level at work.
  Range Inputs(int id) const { return bases_.transfer(id).inputs; }

  ConstVectorRef Weights(int id) const {
    const Entries& from = tree_.node(id).is_leaf() ? points_ : below_;
    return from.weights.segment(Inputs(id).begin - from.begin, Inputs(id).size);
  }

  ConstMatrixRef Locations(int id) const {
    const Entries& from = tree_.node(id).is_leaf() ? points_ : below_;
    return from.locations.middleRows(Inputs(id).begin - from.begin, Inputs(id).size);
  }

  Matrix Offsets(int id) const {
    Matrix offsets = Locations(id);
    for (int a = 0; a < tree_.dimension(); ++a) offsets.col(a).array() -= tree_.centre(id, a);
    return offsets;
  }

  NestedBases& bases_;
  const Admissibility& admissibility_;
  const ClusterTree& tree_;
  const KernelEvaluator& kernel_;
  double row_tolerance_;
  const Context& context_;
  ProxySelector selector_;
  const BlockPartition& blocks_;
  std::vector<bool> has_far_field_;
  Entries points_;
  Entries below_;  // The skeletons of the last level.
  Index extended_;
  mutable std::atomic<Index> evaluations_ = 0;
  mutable std::atomic<Index> multiplications_ = 0;
};

NestedBases::NestedBases(const Admissibility& admissibility, const BlockPartition& blocks,
                         const KernelEvaluator& kernel, double row_tolerance,
                         const Context& context)
    : transfers_(admissibility.tree().node_count()),
      levels_(admissibility.tree().levels()),
      multiplicities_(blocks.slot_count()) {
  Builder(*this, admissibility, blocks, kernel, row_tolerance, context).Run();
}

}  // namespace hcov

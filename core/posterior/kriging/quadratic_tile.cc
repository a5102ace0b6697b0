#include "core/posterior/kriging/quadratic_tile.h"

#include <algorithm>
#include <atomic>
#include <numeric>
#include <set>
#include <unordered_map>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/small_products.h"
#include "core/operator/interpolation.h"

namespace hcov {
namespace {

// A node is swept as it is if it has no more targets than this, and no more steps to try.
constexpr Index kLeafTargets = 96;
constexpr Index kLeafSteps = 400;
// Fewer columns than this are not worth compressing.
constexpr Index kLeastCompressed = 48;
// A node's targets are joined once the cells are this wide, relative to the node.
constexpr double kJoiningWidth = 2;
// Relative to the aim: the squared norm of a step that is skipped, and the error of compression.
constexpr double kNegligible = 1e-6;
constexpr double kCompression = 0.03;

// What the steps so far have added to the right-hand sides, for the unknowns that they reached.
class Updates {
 public:
  Updates() = default;
  explicit Updates(Index width) : width_(width) {}

  const std::unordered_map<std::int32_t, std::int32_t>& slots() const { return slots_; }
  Index size() const { return std::ssize(values_); }
  double* data() { return values_.data(); }
  const double* row(std::int32_t slot) const { return values_.data() + slot * width_; }

  // The slot of an unknown, and whether it is new, and so zero.
  std::pair<std::int32_t, bool> Insert(std::int32_t place) {
    const auto [entry, is_new] = slots_.try_emplace(place);
    if (is_new && free_.empty()) {
      entry->second = static_cast<std::int32_t>(size() / width_);
      values_.resize(values_.size() + width_);
    } else if (is_new) {
      entry->second = free_.back();
      free_.pop_back();
      std::fill_n(data() + entry->second * width_, width_, 0.0);
    }
    return {entry->second, is_new};
  }

  void Erase(std::int32_t place) {
    if (const auto entry = slots_.extract(place)) free_.push_back(entry.mapped());
  }

  // Adds to the first `columns` entries of a row for each of these unknowns.
  void AddTo(std::span<const std::int32_t> places, Index columns, Rows<double> out) const {
    for (Index i = 0; i < std::ssize(places); ++i) {
      const auto entry = slots_.find(places[i]);
      if (entry == slots_.end()) continue;
      Eigen::Map<Vector>(out[i], columns) += Eigen::Map<const Vector>(row(entry->second), columns);
    }
  }

 private:
  Index width_ = 0;
  std::unordered_map<std::int32_t, std::int32_t> slots_;
  std::vector<double> values_;
  Int32s free_;
};

// Targets that go through the steps together, and stand for those of `parts`, if there are any.
struct Bundle {
  Indices targets;
  Updates updates;
  std::vector<Bundle> parts;
  Interpolation interpolation;  // Of the parts' columns, side by side.
  Matrix gram;                  // The lower triangle of zᵀ Σ z so far, if there are parts.

  Index size() const { return std::ssize(targets); }
  Index width() const { return RoundUp(size(), kRowUnit); }
};

class TileSweep {
 public:
  TileSweep(const StepIndex& steps, const ClusterTree& tree, const TileOptions& options,
            Vector& forms, const Context& context)
      : steps_(steps), tree_(tree), options_(options), forms_(forms), context_(context) {}

  bool Run(int tile) {
    forms_.segment(tree_.node(tile).begin, tree_.node(tile).size).setZero();
    Int32s all(steps_.size());
    std::iota(all.begin(), all.end(), 0);
    Gather(tile, all, steps_.size());
    return !outgrown_;
  }

 private:
  // Takes a node's targets through the steps before `until`. Only the `inherited` ones can matter
  // to them without an update. What has passed the last step is handed down, and not returned.
  Bundle Gather(int id, const Int32s& inherited, int until) {
    const ClusterTree::Node& node = tree_.node(id);
    if (outgrown_) return {};
    if (node.children == 1) return Gather(node.first_child, inherited, until);
    const auto points = tree_.points().middleRows(node.begin, node.size);
    const Vector lower = points.leftCols(tree_.dimension()).colwise().minCoeff();
    const Vector upper = points.leftCols(tree_.dimension()).colwise().maxCoeff();
    const Int32s candidates = Narrow(inherited, until, points, lower, upper);
    const Index tried = std::ranges::lower_bound(candidates, until) - candidates.begin();

    Bundle bundle;
    int from = 0;
    if (node.is_leaf() || (node.size <= kLeafTargets && tried <= kLeafSteps)) {
      options_.on_targets(node.size);
      bundle.targets.resize(node.size);
      std::iota(bundle.targets.begin(), bundle.targets.end(), node.begin);
      bundle.updates = Updates(bundle.width());
    } else {
      from = std::min(until, steps_.FirstWiderThan(kJoiningWidth * (upper - lower).norm()));
      bundle.parts.resize(2);
      ParallelFor(2, [&](Index i) {
        bundle.parts[i] = Gather(node.first_child + static_cast<int>(i), candidates, from);
      });
      if (outgrown_) return {};
      Join(bundle, {std::ranges::lower_bound(candidates, from), candidates.end()});
    }
    const bool goes_alone = bundle.size() > kWidestBundle;
    Sweep(bundle, candidates, from, goes_alone ? steps_.size() : until);
    if (!goes_alone && until < steps_.size()) return bundle;
    HandDown(bundle, Matrix::Zero(bundle.size(), bundle.size()));
    return {};
  }

  // Later steps are for the node's ancestors, which have narrowed them already.
  Int32s Narrow(const Int32s& candidates, int until, ConstMatrixRef points, const Vector& lower,
                const Vector& upper) const {
    context_.ThrowIfCancelled();
    Random random(14);
    const Matrix sample = points(SpreadSample(points.rows(), 256, random), Eigen::all);
    const double negligible = 0.1 * kNegligible * options_.aim;
    Int32s kept;
    for (const int id : candidates) {
      if (id >= until || steps_.MayMatter(id, lower, upper, sample, negligible)) kept.push_back(id);
    }
    return kept;
  }

  // With the last one repeated up to `count`.
  Matrix Locations(Indices targets, Index count) const {
    const Index last = targets.back();
    targets.resize(count, last);
    return tree_.points()(targets, Eigen::all);
  }

  // A few random sums of the rows that the later steps read: these keep the columns' relations.
  RowMatrix Sketch(const Bundle& bundle, const Indices& targets,
                   std::span<const std::int32_t> later) const {
    constexpr Index kSumsPerRow = 4;
    constexpr Index kRowsAtOnce = 64;
    Int32s places;
    for (const int id : later) {
      places.insert(places.end(), steps_.inputs(id).begin(), steps_.inputs(id).end());
    }
    for (const Bundle& part : bundle.parts) {
      for (const auto& entry : part.updates.slots()) places.push_back(entry.first);
    }
    std::ranges::sort(places);
    places.erase(std::unique(places.begin(), places.end()), places.end());

    const Index columns = std::ssize(targets);
    const Matrix locations = Locations(targets, columns);
    const Index band = (3 * columns / 2 + 32) / kSumsPerRow;
    RowMatrix sketch = RowMatrix::Zero(kSumsPerRow * band, columns);
    RowMatrix rows(kRowsAtOnce, columns);
    Random random(15);
    for (Index first = 0; first < std::ssize(places); first += kRowsAtOnce) {
      const auto some =
          std::span(places).subspan(first, std::min(kRowsAtOnce, std::ssize(places) - first));
      steps_.Fill(some, locations, rows.data());
      Index offset = 0;
      for (const Bundle& part : bundle.parts) {
        part.updates.AddTo(some, part.size(), {rows.data() + offset, columns});
        offset += part.size();
      }
      for (Index i = 0; i < std::ssize(some); ++i) {
        for (Index sum = 0; sum < kSumsPerRow; ++sum) {
          const double factor = (random.Bits() & 1) != 0 ? 0.5 : -0.5;
          sketch.row(sum * band + random.Below(band)) += factor * rows.row(i);
        }
      }
    }
    return sketch;
  }

  // Chooses the targets that stand for those of both parts, and takes over their updates.
  void Join(Bundle& bundle, std::span<const std::int32_t> later) const {
    Indices joined = bundle.parts[0].targets;
    joined.insert(joined.end(), bundle.parts[1].targets.begin(), bundle.parts[1].targets.end());
    const Vector ones = Vector::Ones(std::ssize(joined));
    bundle.interpolation = ones.size() >= kLeastCompressed
                               ? InterpolateColumns(Sketch(bundle, joined, later), ones,
                                                    kCompression * options_.aim, context_)
                               : Interpolation::Identity(ones);
    const Index rank = bundle.interpolation.rank();
    const Int32s& order = bundle.interpolation.order;
    for (Index j = 0; j < rank; ++j) bundle.targets.push_back(joined[order[j]]);
    bundle.gram.setZero(rank, rank);
    bundle.updates = Updates(bundle.width());

    Index offset = 0;
    for (Bundle& part : bundle.parts) {
      std::vector<std::pair<Index, Index>> moves;  // From a column of the part to one of the whole.
      for (Index j = 0; j < bundle.width(); ++j) {
        const Index column = order[std::min(j, rank - 1)] - offset;
        if (column >= 0 && column < part.size()) moves.emplace_back(column, j);
      }
      for (const auto& [place, slot] : part.updates.slots()) {
        if (moves.empty()) break;
        const Index start = bundle.updates.Insert(place).first * bundle.width();
        double* to = bundle.updates.data() + start;
        for (const auto& [column, j] : moves) to[j] = part.updates.row(slot)[column];
      }
      part.updates = Updates();
      offset += part.size();
    }
  }

  // The steps in [from, until) that are candidates, or that read an update.
  void Sweep(Bundle& bundle, const Int32s& candidates, int from, int until) {
    if (bundle.size() == 0 || from == until) return;
    std::set<int> pending(std::ranges::lower_bound(candidates, from),
                          std::ranges::lower_bound(candidates, until));
    const auto wake_readers = [&](std::int32_t place, int first) {
      for (const int reader : steps_.readers(place)) {
        if (reader >= first && reader < until) pending.insert(reader);
      }
    };
    for (const auto& entry : bundle.updates.slots()) wake_readers(entry.first, from);

    const Index width = bundle.width();
    const Matrix locations = Locations(bundle.targets, width);
    Buffer<double> scratch;
    Int32s slots;
    while (!pending.empty() && !outgrown_) {
      context_.ThrowIfCancelled();
      const int id = pending.extract(pending.begin()).value();
      const Elimination& step = steps_.step(id);
      const Int32s& inputs = steps_.inputs(id);
      double* values = scratch.Reserve(4 * std::ssize(inputs) * width);
      steps_.Fill(inputs, locations, values);
      bundle.updates.AddTo(inputs, width, {values, width});
      for (const std::int32_t place : step.redundant) bundle.updates.Erase(place);
      Eigen::Map<RowMatrix> z = steps_.Whiten(id, values, width);
      if (!Record(bundle, z, step.negative)) continue;

      slots.clear();
      for (const std::int32_t place : step.coupled) {
        const auto [slot, is_new] = bundle.updates.Insert(place);
        if (is_new) wake_readers(place, id + 1);
        slots.push_back(slot);
      }
      if (bundle.updates.size() > options_.most_updates) outgrown_ = true;
      // b_coupled −= Mᵀ Σ z.
      z.bottomRows(z.rows() - step.negative) *= -1;
      Spread(step.multipliers, z, {bundle.updates.data(), width, slots.data()});
    }
  }

  // out += multipliersᵀ z, in pieces that stay in the cache.
  static void Spread(const RowMatrix& multipliers, const Eigen::Map<RowMatrix>& z,
                     Rows<double> out) {
    constexpr Index kPiece = 32;
    for (Index first = 0; first < multipliers.cols(); first += kPiece) {
      MultiplyRows(std::min(kPiece, multipliers.cols() - first), z.rows(), z.cols(),
                   {multipliers.data() + first, 1, multipliers.cols()}, {z.data(), z.cols()},
                   {out.data, out.stride, out.index + first}, Into::kAdd);
    }
  }

  // Adds a step's zᵀ Σ z, unless it is negligible.
  bool Record(Bundle& bundle, const Eigen::Map<RowMatrix>& z, Index negative) {
    const auto own = z.leftCols(bundle.size());
    Eigen::RowVectorXd minus = Eigen::RowVectorXd::Zero(own.cols());
    Eigen::RowVectorXd plus = minus;
    for (Index i = 0; i < own.rows(); ++i) (i < negative ? minus : plus) += own.row(i).cwiseAbs2();
    if ((minus + plus).maxCoeff() <= kNegligible * options_.aim) return false;
    if (bundle.parts.empty()) {
      forms_.segment(bundle.targets.front(), bundle.size()) += (plus - minus).transpose();
      return true;
    }
    auto gram = bundle.gram.selfadjointView<Eigen::Lower>();
    if (negative > 0) gram.rankUpdate(own.topRows(negative).transpose(), -1);
    if (negative < own.rows()) gram.rankUpdate(own.bottomRows(own.rows() - negative).transpose());
    return true;
  }

  // Gives each target its share of the bundle's Gram matrix, and of that of the steps after it.
  void HandDown(const Bundle& bundle, Matrix gram) {
    if (bundle.parts.empty()) {
      forms_(bundle.targets) += gram.diagonal();
      return;
    }
    gram += Matrix(bundle.gram.selfadjointView<Eigen::Lower>());
    const Matrix mix = bundle.interpolation.Mix();
    Index offset = 0;
    for (const Bundle& part : bundle.parts) {
      const auto own = mix.middleRows(offset, part.size());
      HandDown(part, own * gram * own.transpose());
      offset += part.size();
    }
  }

  const StepIndex& steps_;
  const ClusterTree& tree_;
  const TileOptions& options_;
  Vector& forms_;
  const Context& context_;
  std::atomic<bool> outgrown_ = false;
};

}  // namespace

bool SweepTile(const StepIndex& steps, const ClusterTree& targets, int tile,
               const TileOptions& options, Vector& forms, const Context& context) {
  return TileSweep(steps, targets, options, forms, context).Run(tile);
}

}  // namespace hcov

#include "core/solver/skeleton/skeleton.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/operator/far_field.h"
#include "core/solver/skeleton/skeleton_factor.h"

namespace hcov {
namespace {

using Round = SkeletonFactor::Round;

// Pivots that had to wait pile up; this many mean that the matrix is singular.
constexpr Index kMostPostponed = 4096;
// An elimination must remove this share of a group to be worth its updates.
constexpr double kLeastShare = 0.2;

struct Cell {
  int node;
  std::vector<int> neighbours;
};

// Splits cells into rounds, within which no two share a neighbour, or an update.
std::vector<std::vector<Cell>> Schedule(std::vector<Cell> cells, const ActiveSystem& active,
                                        int groups) {
  constexpr std::size_t kNone = -1;
  std::vector<std::vector<Cell>> rounds;
  std::vector<std::vector<std::size_t>> written_in(groups);
  std::vector<std::size_t> round_of(groups, kNone);
  for (Cell& cell : cells) {
    std::vector<bool> taken(rounds.size() + 1, false);
    cell.neighbours.push_back(cell.node);
    for (const int group : cell.neighbours) {
      for (const std::size_t round : written_in[group]) taken[round] = true;
    }
    for (const ActiveSystem::Link& link : active.group(cell.node).links) {
      if (round_of[link.other] != kNone) taken[round_of[link.other]] = true;
    }
    const std::size_t round = std::find(taken.begin(), taken.end(), false) - taken.begin();
    for (const int group : cell.neighbours) written_in[group].push_back(round);
    cell.neighbours.pop_back();
    round_of[cell.node] = round;
    rounds.resize(std::max(rounds.size(), round + 1));
    rounds[round].push_back(std::move(cell));
  }
  return rounds;
}

class Factorizer {
 public:
  Factorizer(const KernelSystem& system, const ClusterTree& tree, const SkeletonOptions& options,
             const Context& context)
      : system_(system),
        tree_(tree),
        options_(options),
        context_(context),
        nugget_(system.kernel->evaluator().nugget()),
        active_(system, tree),
        admissibility_(AdmissibilityFor(tree, active_.kernel(), options.weak)),
        selector_(admissibility_, active_.kernel()) {}

  std::vector<Round> Run() {
    EliminateUncoupled();
    for (int level = tree_.levels() - 1; level >= 0; --level) {
      context_.Report("factoring", 1 - static_cast<double>(level + 1) / tree_.levels());
      EliminateLevel(level);
      if (level > 0) active_.MergeLevel(level);
    }
    return std::move(rounds_);
  }

 private:
  // An unknown whose factor is zero has only its noise.
  void EliminateUncoupled() {
    if (system_.factors.minCoeff() > 0) return;
    Round round;
    for (Index place = 0; place < system_.size(); ++place) {
      const Index original = tree_.order()[place];
      if (system_.factors[original] != 0) continue;
      const double noise = system_.noise[original];
      if (noise == 0) FailAsSingular(system_);
      round.push_back({.redundant = {static_cast<std::int32_t>(place)},
                       .coupled = {},
                       .interpolation = RowMatrix(1, 0),
                       .inverse_root = Matrix::Constant(1, 1, 1 / std::sqrt(std::abs(noise))),
                       .multipliers = RowMatrix(1, 0),
                       .negative = noise < 0 ? 1 : 0,
                       .log_determinant = std::log(std::abs(noise))});
    }
    rounds_.push_back(std::move(round));
  }

  // Each level gets a like share of the error. That of a large cell falls on few eigenvalues, and
  // must not move them far.
  double Tolerance(int node) const {
    const auto population = static_cast<double>(tree_.Population(node));
    return options_.typical_eigenvalue * std::min(0.3 * options_.quality * std::sqrt(population),
                                                  std::max(0.02, options_.quality));
  }

  // Whether a group's own block is the kernel's, of low rank, plus a diagonal of one sign. The
  // root must keep no skeleton, so it never counts.
  bool IsNoiseOnLowRank(int node) const {
    const ActiveSystem::Group& group = active_.group(node);
    if (node == 0 || !group.links.empty() || !admissibility_.IsResolved(tree_.node(node).level))
      return false;
    if (nugget_ != 0 && tree_.has_copies()) return false;
    return group.noise.minCoeff() + nugget_ > 0 || group.noise.maxCoeff() + nugget_ < 0;
  }

  // An only child has just been reduced, and a small group costs less as part of its parent.
  bool Waits(int id) const {
    const ClusterTree::Node& node = tree_.node(id);
    if (id == 0) return false;
    const Index size = active_.group(id).size();
    if (admissibility_.IsResolved(node.level - 1) && IsNoiseOnLowRank(id)) {
      return tree_.node(node.parent).size <= 6 * tree_.leaf_size();
    }
    return node.children == 1 || 5 * size < 2 * tree_.leaf_size();
  }

  void EliminateLevel(int level) {
    const int first = tree_.level_begin(level);
    std::vector<Cell> cells;
    for (int id = first; id < first + tree_.level_size(level); ++id) {
      if (active_.group(id).size() > 0 && !Waits(id)) cells.push_back({id, {}});
    }
    ParallelFor(std::ssize(cells),
                [&](Index i) { cells[i].neighbours = admissibility_.NearCells(cells[i].node); });
    ChooseProxies(level, cells);
    for (const std::vector<Cell>& scheduled :
         Schedule(std::move(cells), active_, tree_.level_begin(level + 1))) {
      // All skeletons first: they read groups that the eliminations change.
      std::vector<Interpolation> skeletons(scheduled.size());
      ParallelFor(std::ssize(scheduled),
                  [&](Index i) { skeletons[i] = Skeletonize(scheduled[i].node); });
      Round round(scheduled.size());
      ParallelFor(std::ssize(scheduled), [&](Index i) {
        round[i] = EliminateCell(scheduled[i], std::move(skeletons[i]));
      });
      std::erase_if(round, [](const Elimination& step) { return step.redundant.empty(); });
      if (!round.empty()) Keep(std::move(round));
    }
  }

  void Keep(Round round) {
    for (const Elimination& step : round) bytes_ += step.bytes();
    rounds_.push_back(std::move(round));
    if (context_.memory_limit == 0 || bytes_ <= context_.memory_limit) return;
    Fail(ErrorCode::kResourceExhausted,
         "the factorization outgrows the {:.3g} GiB of memory that a build may take; loosen the "
         "tolerance, or solve iteratively, without the log-determinant",
         static_cast<double>(context_.memory_limit) / 0x1p30);
  }

  void ChooseProxies(int level, const std::vector<Cell>& cells) {
    Index unknowns = 0;
    double squared_weights = 0;
    for (int id = 0; id < tree_.level_begin(level + 1); ++id) {
      unknowns += active_.group(id).size();
      squared_weights += active_.group(id).weights.squaredNorm();
    }
    proxy_scale_ = std::sqrt(squared_weights / static_cast<double>(system_.size()));
    double true_cost = 0;
    double row_tolerance = std::numeric_limits<double>::infinity();
    for (const Cell& cell : cells) {
      const ActiveSystem::Group& group = active_.group(cell.node);
      true_cost += ProxySelector::TrueCost(group.size(), unknowns);
      row_tolerance =
          std::min(row_tolerance, Tolerance(cell.node) / (group.weights.norm() * proxy_scale_));
    }
    proxies_ = selector_.Select(level, row_tolerance, level > 0 ? true_cost : 0, context_);
  }

  Interpolation Skeletonize(int node) const {
    context_.ThrowIfCancelled();
    const ActiveSystem::Group& own = active_.group(node);
    FarField far_field(active_.kernel(), own.locations, own.weights, Tolerance(node), context_);
    if (proxies_) far_field.AddProxies(*proxies_, proxy_scale_, tree_, node);
    for (const int far : admissibility_.FarCells(node, /*only_touching=*/proxies_.has_value())) {
      if (far == node && !IsNoiseOnLowRank(node)) continue;
      far_field.AddPoints(active_.group(far).locations, active_.group(far).weights);
    }
    for (const ActiveSystem::Link& link : own.links) {
      if (link.other == node || !admissibility_.IsFar(node, link.other)) continue;
      const Vector& weights = active_.group(link.other).weights;
      Eigen::Map<RowMatrix> rows = far_field.AddRows(weights.size());
      if (link.other < node) {
        rows = link.update->leftCols(own.size());
      } else {
        rows = link.update->leftCols(weights.size()).transpose();
      }
      for (Index i = 0; i < rows.rows(); ++i) rows.row(i) *= weights[i];
    }
    return far_field.Interpolate();
  }

  // Returns an empty elimination if the cell is to wait for its parent.
  Elimination EliminateCell(const Cell& cell, Interpolation skeleton) {
    context_.ThrowIfCancelled();
    const Index size = active_.group(cell.node).size();
    const Index rest = size - skeleton.rank();
    if (static_cast<double>(rest) < kLeastShare * static_cast<double>(size)) return {};
    if (IsNoiseOnLowRank(cell.node)) {
      const Vector diagonal = active_.group(cell.node).noise.array() + nugget_;
      Elimination step =
          EliminateNoise(active_, cell.node, diagonal, std::move(skeleton), context_);
      if (system_.semidefinite) LimitWeights(cell.node);
      return step;
    }
    const PivotPolicy policy = {
        .definite = system_.semidefinite,
        .rounding_limit = 0.01 * options_.quality * options_.typical_eigenvalue};
    auto step =
        Eliminate(active_, cell.node, cell.neighbours, std::move(skeleton), policy, context_);
    if (!step) {
      if (policy.definite || cell.node == 0 || rest > kMostPostponed) FailAsSingular(system_);
      return {};
    }
    if (system_.semidefinite) LimitWeights(cell.node);
    return std::move(*step);
  }

  // What counts is the error relative to the Schur complement S. A skeleton point that stands for
  // many still has the variance 1 / (S⁻¹)ᵢᵢ given the others, and that bounds its weight.
  void LimitWeights(int node) {
    Vector& weights = active_.group(node).weights;
    if (weights.size() < 6) return;  // Too cheap to gain from it.
    Matrix block(weights.size(), weights.size());
    active_.FillBlock(node, node, block.data(), block.rows());
    if (!FactorCholesky(block, context_)) FailAsSingular(system_);
    InvertLower(block, context_);
    weights = weights.cwiseMin(std::sqrt(options_.typical_eigenvalue) *
                               block.colwise().norm().transpose());
  }

  const KernelSystem& system_;
  const ClusterTree& tree_;
  const SkeletonOptions& options_;
  const Context& context_;
  double nugget_;
  ActiveSystem active_;
  Admissibility admissibility_;
  ProxySelector selector_;
  std::optional<Proxies> proxies_;
  double proxy_scale_ = 1;  // The weight of one of the caller's points, far away.
  std::vector<Round> rounds_;
  std::size_t bytes_ = 0;
};

// Over a wider scale, an error that suits the small rows is below the rounding of the large ones.
constexpr double kEvenEnough = 10;

// Rows without a factor stay as they are.
KernelSystem WithUnitDiagonal(KernelSystem system) {
  const double at_zero = system.kernel->evaluator().AtZero();
  for (Index i = 0; i < system.size(); ++i) {
    const double size =
        std::hypot(system.factors[i] * std::sqrt(at_zero), std::sqrt(system.noise[i]));
    if (system.factors[i] == 0 || size == 0) continue;
    system.factors[i] /= size;
    system.noise[i] = system.noise[i] / size / size;
  }
  return system;
}

}  // namespace

std::unique_ptr<SymmetricFactorization> FactorSkeletons(const KernelSystem& system,
                                                        const SkeletonOptions& options,
                                                        const Context& context) {
  const Index usual_leaf = system.kernel->evaluator().dimension() <= 2 ? 56 : 128;
  const ClusterTree tree =
      system.kernel->Tree(options.leaf_size > 0 ? options.leaf_size : usual_leaf, context);
  const Vector scale = (system.factors.array() > 0).select(system.factors, 1);
  if (!system.semidefinite || scale.maxCoeff() <= kEvenEnough * scale.minCoeff()) {
    return std::make_unique<SkeletonFactor>(tree.order(), scale,
                                            Factorizer(system, tree, options, context).Run());
  }
  // The steps are those of K + noise / s² whatever the rows' sizes, which only weigh the errors.
  const KernelSystem even = WithUnitDiagonal(system);
  SkeletonOptions for_even = options;
  try {
    for_even.typical_eigenvalue = TypicalEigenvalue(even);
    return std::make_unique<SkeletonFactor>(tree.order(), scale,
                                            Factorizer(even, tree, for_even, context).Run());
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNumerical) throw;
    FailAsSingular(system);  // The remedy must be in the user's units.
  }
}

}  // namespace hcov

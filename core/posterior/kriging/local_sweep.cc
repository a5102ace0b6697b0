#include "core/posterior/kriging/local_sweep.h"

#include <algorithm>
#include <atomic>
#include <cmath>

#include "core/base/parallel.h"
#include "core/posterior/kriging/target_batches.h"
#include "core/posterior/mean.h"
#include "core/sampling/sampler.h"

namespace hcov {
namespace {

// An estimate from so many is below a fifth of the truth once in 100,000 times.
constexpr Index kProbes = 24;
// W counts only by the square of its error.
constexpr double kDriftResidual = 1e-4;
constexpr double kWorstToRms = 6;
// The excess falls about as this power of the averages.
constexpr double kConvergence = 2.5;
constexpr Index kMostAverages = 4000;

// An average follows the field, so a noisy site counts for less.
Vector SiteWeights(const KrigingProblem& problem, double typical_eigenvalue) {
  const Eigen::ArrayXd noise = problem.sites.noise.Variances(problem.site_count());
  if (problem.sites.scale.size() == 0) return (noise + typical_eigenvalue).inverse();
  const Eigen::ArrayXd scale = problem.sites.scale;
  const double rough = typical_eigenvalue / scale.square().mean();
  return (scale > 0).select(scale / (rough * scale.square() + noise), 0);
}

}  // namespace

struct LocalSweep::Products {
  Vector errors;     // Of the drift's, before the target's scale.
  double floor = 0;  // What those of the probes add to an excess, likewise.
};

LocalSweep::LocalSweep(const KrigingProblem& problem, const SiteSystem& system,
                       const SparseInverse& inverse, double typical_eigenvalue,
                       const Context& context)
    : bounds(Vector::Zero(problem.targets->size())),
      excesses(Vector::Constant(bounds.size(), HUGE_VAL)),
      drift_errors(Vector::Zero(bounds.size())),
      problem_(problem),
      entries_(*problem.targets, *problem.sites.points, problem.sites.scale, *problem.sites.kernel),
      cells_(entries_.round.site_places(), problem.sites.points->marks().classes,
             SiteWeights(problem, typical_eigenvalue), context),
      model_{entries_.exact(),
             entries_.site_scale,
             problem.sites.noise.Variances(problem.site_count()),
             {},
             {},
             {},
             1e-3 * typical_eigenvalue} {
  const Index n = problem.site_count();
  const Index p = problem.drift.terms();
  const Matrix& f = problem.drift.at_sites;
  unmet_.setZero(p, bounds.size());
  columns_.resize(n, p + kProbes);
  auto w = columns_.leftCols(p);
  auto probes = columns_.rightCols(kProbes);
  probes = inverse.ApplyFactor(WhiteNoise(1, Stream::kProbe, n, 0, kProbes), context);
  if (p > 0) {
    w = system.approximate().SolveWith(Matrix::Zero(n, p), Matrix::Identity(p, p), context).weights;
    probes -= w * (f.transpose() * probes);
    w -= system.Iterate(system.Multiply(w, context), kDriftResidual, context).solution.weights;
  }
  Matrix product = system.Multiply(columns_, context);
  const Matrix shares = w.transpose() * product;
  model_.gram = (shares.leftCols(p) + shares.leftCols(p).transpose()) / 2;
  model_.probe_shares = shares.rightCols(kProbes);
  product.rightCols(kProbes) -= f * model_.probe_shares;
  model_.table.resize(n, 2 * p + kProbes);
  model_.table.leftCols(p) = f;
  model_.table.rightCols(p + kProbes) = product;
  operator_errors_.resize(p);
  for (Index j = 0; j < p; ++j) {
    operator_errors_[j] = (1 + SafeNorm(w.col(j)) / kWorstToRms) *
                          system.covariance().ErrorOn(w.col(j)) / std::sqrt(static_cast<double>(n));
  }
}

std::vector<Indices> LocalSweep::Tiles(const Indices& targets, const Context& context) const {
  const bool in_volume =
      problem_.targets->dimension() >= 3 || problem_.targets->marks().times.size() > 0;
  const Index most_targets = in_volume ? 600 : 256;
  const Index most_sites = in_volume ? 160 : 80;
  const ClusterTree tree(entries_.round.target_places()(targets, Eigen::all), 1, context);
  std::vector<Indices> tiles;
  for (std::vector<int> open = {0}; !open.empty();) {
    const ClusterTree::Node& node = tree.node(open.back());
    open.pop_back();
    if (node.is_leaf() ||
        (node.size <= most_targets && cells_.CountWithin(Bounds(tree.points().middleRows(
                                          node.begin, node.size))) <= most_sites)) {
      Indices& tile = tiles.emplace_back();
      for (const Index i : tree.Originals(node.begin, node.size)) tile.push_back(targets[i]);
      continue;
    }
    for (int child = 0; child < node.children; ++child) open.push_back(node.first_child + child);
  }
  return tiles;
}

LocalTile LocalSweep::MakeTile(const Indices& targets, Matrix products) const {
  Vector scale(std::ssize(targets));
  for (Index i = 0; i < scale.size(); ++i) scale[i] = problem_.TargetScale(targets[i]);
  products.array().rowwise() *= scale.transpose().array();
  return {targets, scale, problem_.drift.at_targets(targets, Eigen::all).transpose(),
          std::move(products)};
}

LocalSweep::Effort LocalSweep::RunTile(LocalTile tile, const Products& products, const Aims& aims,
                                       const Context& context) {
  const auto most_flops = aims.most_flops * static_cast<double>(tile.targets.size());
  const Index most = std::min(kMostAverages, problem_.site_count());
  Effort effort;
  double largest = 0;
  for (Index count = std::min(aims.first_count, most);;) {
    const Averages averages =
        cells_.Cover(Bounds(entries_.round.target_places()(tile.targets, Eigen::all)), count);
    effort.flops += LocalFlops(static_cast<double>(averages.count()),
                               static_cast<double>(averages.sites.size()),
                               static_cast<double>(tile.targets.size()));
    effort.usual_count = count;
    if (effort.flops > most_flops) return effort;
    const std::optional<LocalAnswer> answer =
        ConditionLocally(model_, averages, tile, false, context);
    if (!answer) return effort;
    largest = std::max(largest, (answer->bounds - 4 * answer->excesses).maxCoeff());
    Indices left;
    double worst = 0;
    for (Index i = 0; i < tile.scale.size(); ++i) {
      const Index t = tile.targets[i];
      bounds[t] = answer->bounds[i];
      excesses[t] = answer->excesses[i];
      if (tile.scale[i] > 0) unmet_.col(t) = answer->unmet.col(i).cwiseAbs() / tile.scale[i];
      drift_errors[t] =
          2 * kWorstToRms *
          answer->unmet.col(i).cwiseAbs().dot(tile.scale[i] * products.errors + operator_errors_);
      const double aim = std::max(aims.excess(t, bounds[t] - excesses[t], largest),
                                  std::pow(tile.scale[i], 2) * products.floor);
      worst = std::max(worst, excesses[t] / aim);
      if (!(excesses[t] <= aim)) left.push_back(i);
    }
    const auto times = [&](double factor) {
      return static_cast<Index>(factor * static_cast<double>(count));
    };
    const double growth = std::pow(worst, 1 / kConvergence);
    if (left.empty()) {
      effort.usual_count = times(std::max(growth, 0.6));
      return effort;
    }
    if (count == most) return effort;
    count = std::min(times(growth < 2 ? 1.2 * growth : 2.4), most);
    Indices targets;
    for (const Index i : left) targets.push_back(tile.targets[i]);
    tile = {targets, tile.scale(left), tile.drift(Eigen::all, left),
            tile.products(Eigen::all, left)};
  }
}

LocalSweep::Effort LocalSweep::Run(const std::vector<Indices>& tiles, const Aims& aims,
                                   const Context& context) {
  Indices targets;
  Indices starts;
  for (const Indices& tile : tiles) {
    starts.push_back(std::ssize(targets));
    targets.insert(targets.end(), tile.begin(), tile.end());
  }
  const Index p = problem_.drift.terms();
  Vector allowed = Vector::Constant(columns_.cols(), 0.1 * std::sqrt(aims.typical));
  for (Index j = 0; j < p; ++j) {
    // The targets so far stand for these, with a margin for those that have not been tried.
    const double unmet = 3 * unmet_.row(j).maxCoeff();
    allowed[j] =
        unmet > 0 ? 0.3 * aims.typical / (2 * kWorstToRms * static_cast<double>(p) * unmet) : 0;
  }
  const Points some = problem_.targets->Some(targets);
  const Vector unweighted;
  const CrossCovariance::Product product =
      TargetBatches(problem_, some, unweighted).Apply(columns_, allowed, context);
  const Products products = {product.errors.head(p),
                             4 * product.errors.tail(kProbes).cwiseAbs2().mean()};

  std::vector<Effort> efforts(tiles.size());
  std::atomic<Index> done = 0;
  const Context quiet = context.Quiet();
  ParallelFor(std::ssize(tiles), [&](Index i) {
    const Index count = std::ssize(tiles[i]);
    context.Report("variance", static_cast<double>(done.fetch_add(count)) /
                                   static_cast<double>(targets.size()));
    efforts[i] =
        RunTile(MakeTile(tiles[i], product.values.middleRows(starts[i], count).transpose()),
                products, aims, quiet);
  });
  std::ranges::sort(efforts, {}, &Effort::usual_count);
  Effort total = {.usual_count = efforts[2 * efforts.size() / 3].usual_count};
  for (const Effort& effort : efforts) total.flops += effort.flops;
  return total;
}

Matrix LocalSweep::Weights(const Indices& targets, Index count, const Context& context) const {
  const auto w = columns_.leftCols(problem_.drift.terms());
  const Matrix products = (entries_.Rows(targets) * columns_).transpose();
  Matrix weights(problem_.site_count(), std::ssize(targets));
  ParallelFor(std::ssize(targets), [&](Index j) {
    const LocalTile tile = MakeTile({targets[j]}, products.col(j));
    const Averages averages =
        cells_.Cover(Bounds(entries_.round.target_places().middleRows(targets[j], 1)), count);
    const std::optional<LocalAnswer> answer =
        ConditionLocally(model_, averages, tile, true, context);
    weights.col(j) = w * (answer ? answer->unmet : tile.drift);
    for (Index i = 0; answer && i < averages.count(); ++i) {
      for (Index k = averages.starts[i]; k < averages.starts[i + 1]; ++k) {
        weights(averages.sites[k], j) += averages.weights[k] * answer->weights(i, 0);
      }
    }
  });
  return weights;
}

double LocalSweep::Bytes(Index targets, Index sites, Index terms) {
  const auto order = static_cast<double>(std::min(kMostAverages, sites));
  return 8 *
         (static_cast<double>(terms + kProbes + 4) * static_cast<double>(2 * targets + 6 * sites) +
          1.5 * order * order * ThreadCount());
}

}  // namespace hcov

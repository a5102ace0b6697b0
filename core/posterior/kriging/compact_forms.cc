#include "core/posterior/kriging/compact_forms.h"

#include <atomic>
#include <cmath>

#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/geometry/cluster_tree.h"
#include "core/posterior/kriging/site_cells.h"
#include "core/solver/dense_factor.h"

namespace hcov {
namespace {

constexpr Index kTile = 384;
constexpr Index kStrip = 128;

// The sites that some targets may reach.
Indices Reached(const CrossEntries& entries, IndexSpan targets) {
  const ConstMatrixRef sites = entries.round.site_places();
  const Bounds box(Matrix(entries.round.target_places()(targets, Eigen::all)));
  Eigen::ArrayXd squared = Eigen::ArrayXd::Zero(sites.rows());
  for (Index a = 0; a < sites.cols(); ++a) {
    squared += (box.lower[a] - sites.col(a).array())
                   .max(sites.col(a).array() - box.upper[a])
                   .max(0)
                   .square();
  }
  const double radius = 1.0001 * entries.round.evaluator.support_radius();
  Indices reached = AllIndices(sites.rows());
  std::erase_if(reached, [&](Index site) { return squared[site] > radius * radius; });
  return reached;
}

// Their covariances, a column per target.
Matrix Columns(const CrossEntries& entries, IndexSpan targets, const Indices& sites) {
  const CrossEntries::Framed& exact = entries.exact();
  Matrix columns(std::ssize(sites), std::ssize(targets));
  exact.evaluator.Fill(Matrix(exact.targets(targets, Eigen::all)),
                       Matrix(exact.sites(sites, Eigen::all)), columns.data(), columns.rows());
  columns.array().colwise() *= Vector(entries.site_scale(sites)).array();
  return columns;
}

// By symmetry, a strip of the inverse counts twice below its diagonal block.
Vector FormsOf(const Matrix& inverse, const Indices& sites, const Matrix& columns) {
  Vector forms = Vector::Zero(columns.cols());
  Matrix strip(columns.rows(), kStrip);
  for (Index first = 0; first < columns.rows(); first += kStrip) {
    const Index width = std::min(kStrip, columns.rows() - first);
    const Index height = columns.rows() - first;
    for (Index j = 0; j < width; ++j) {
      const double* from = &inverse(0, sites[first + j]);
      for (Index i = 0; i < height; ++i) strip(i, j) = (i < width ? 1 : 2) * from[sites[first + i]];
    }
    const Matrix product =
        strip.topLeftCorner(height, width).transpose() * columns.bottomRows(height);
    forms += product.cwiseProduct(columns.middleRows(first, width)).colwise().sum();
  }
  return forms;
}

}  // namespace

double CompactFormsBytes(Index sites, std::size_t memory_limit) {
  const double bytes =
      8 * static_cast<double>(sites) * static_cast<double>(sites + 3 * kTile * ThreadCount());
  return memory_limit == 0 || bytes <= static_cast<double>(memory_limit) ? bytes : 0;
}

std::optional<Vector> CompactForms(const CrossEntries& entries, const Factorization& factor,
                                   double allowed_error, const Context& context) {
  const Index sites = entries.round.sites.rows();
  const Index targets = entries.round.targets.rows();
  if (factor.layout() != InverseLayout::kCholesky || targets < sites ||
      !std::isfinite(entries.round.evaluator.support_radius()) ||
      CompactFormsBytes(sites, context.memory_limit) == 0) {
    return std::nullopt;
  }
  const ClusterTree tree(entries.round.targets, kTile, context,
                         entries.round.evaluator.dimension());
  std::vector<IndexSpan> tiles;
  for (int id = 0; id < tree.node_count(); ++id) {
    const ClusterTree::Node& node = tree.node(id);
    for (Index first = 0; node.is_leaf() && first < tree.Population(id); first += kTile) {
      tiles.push_back(tree.Originals(node.begin, node.size)
                          .subspan(first, std::min(kTile, tree.Population(id) - first)));
    }
  }
  // In units of a full sweep for one target. Gathering a block costs as much as 50 targets.
  double cost = 0.8 * static_cast<double>(sites);
  Random random(15);
  const Indices sample = SpreadSample(std::ssize(tiles), 4, random);
  for (const Index i : sample) {
    const double share =
        static_cast<double>(Reached(entries, tiles[i]).size()) / static_cast<double>(sites);
    cost += share * share * static_cast<double>((tiles[i].size() + 50) * tiles.size()) /
            static_cast<double>(sample.size());
  }
  if (cost > static_cast<double>(targets)) return std::nullopt;

  context.Report("inverting", 0);
  const Matrix inverse = WholeInverse(factor, context);
  // The terms of a form are as large as the entries of the inverse, and cancel.
  const double size = entries.round.evaluator.AtZero() * entries.site_scale.maxCoeff();
  if (4 * kEpsilon * size * size * inverse.trace() > allowed_error) return std::nullopt;
  Vector forms(targets);
  std::atomic<Index> done = 0;
  ParallelFor(std::ssize(tiles), [&](Index i) {
    context.Report("variance", static_cast<double>(done++) / static_cast<double>(tiles.size()));
    const Indices reached = Reached(entries, tiles[i]);
    const Vector own = FormsOf(inverse, reached, Columns(entries, tiles[i], reached));
    for (Index k = 0; k < own.size(); ++k) forms[tiles[i][k]] = own[k];
  });
  return forms;
}

}  // namespace hcov

#include "core/posterior/kriging/site_cells.h"

#include <algorithm>
#include <cmath>
#include <queue>
#include <tuple>

namespace hcov {
namespace {

constexpr Index kLeafSize = 3;
// The sites of a cell that stand for all of them.
constexpr Index kSampled = 4;
// A cell is split sooner the larger it is, over this power of its distance.
constexpr double kFalloff = 3;
// The share of its size that is added to that distance.
constexpr double kSoft = 0.25;

// On one more axis the classes lie so far apart that the tree parts them first.
Matrix WithClassesApart(ConstMatrixRef points, const Vector& classes) {
  if (classes.size() == 0) return points;
  const double extent = (points.colwise().maxCoeff() - points.colwise().minCoeff()).maxCoeff();
  Matrix apart(points.rows(), points.cols() + 1);
  apart << points, (extent > 0 ? 4 * extent : 1) * classes;
  return apart;
}

}  // namespace

SiteCells::SiteCells(ConstMatrixRef points, const Vector& classes, Vector weights,
                     const Context& context)
    : tree_(WithClassesApart(points, classes), kLeafSize, context), weights_(std::move(weights)) {
  std::tie(lower_, upper_) = tree_.Boxes();
}

IndexSpan SiteCells::SitesOf(int node) const {
  return tree_.Originals(tree_.node(node).begin, tree_.node(node).size);
}

double SiteCells::Gap(int node, const Bounds& box) const {
  double squared = 0;
  for (Index a = 0; a < box.lower.size(); ++a) {
    squared += std::pow(
        std::max({lower_(node, a) - box.upper[a], box.lower[a] - upper_(node, a), 0.0}), 2);
  }
  return std::sqrt(squared);
}

Index SiteCells::CountWithin(const Bounds& box) const {
  Index count = 0;
  for (std::vector<int> open = {0}; !open.empty();) {
    const int id = open.back();
    open.pop_back();
    if (Gap(id, box) > 0) continue;
    const ClusterTree::Node& node = tree_.node(id);
    const bool is_inside =
        (lower_.row(id).head(box.lower.size()).transpose().array() >= box.lower.array()).all() &&
        (upper_.row(id).head(box.lower.size()).transpose().array() <= box.upper.array()).all();
    if (is_inside || node.is_leaf()) {
      count += node.size;
      continue;
    }
    for (int child = 0; child < node.children; ++child) open.push_back(node.first_child + child);
  }
  return count;
}

Averages SiteCells::Cover(const Bounds& box, Index count) const {
  Averages averages;
  const auto add = [&](IndexSpan sites, Index taken) {
    double total = 0;
    for (Index k = 0; k < taken; ++k) {
      averages.sites.push_back(sites[(2 * k + 1) * std::ssize(sites) / (2 * taken)]);
      total += averages.weights.emplace_back(weights_[averages.sites.back()]);
    }
    for (double& weight : std::span(averages.weights).last(taken)) {
      weight = total > 0 && taken > 1 ? weight / total : 1;
    }
    averages.starts.push_back(std::ssize(averages.sites));
  };
  const double least = kSoft * (box.upper - box.lower).norm() + 1e-300;
  std::priority_queue<std::pair<double, int>> cells;
  const auto push = [&](int id) {
    if (tree_.Population(id) == 1) return add(SitesOf(id), 1);
    const double size = (upper_.row(id) - lower_.row(id)).norm();
    const double gap = Gap(id, box);
    // A large cell that touches the box must not wait behind the small ones of its neighbour.
    const double distance = gap + std::min(kSoft * size, gap + least);
    // The logarithm, since distances may be of any size.
    cells.emplace(size > 0 ? std::log(size) - kFalloff * std::log(distance)
                           : -kFalloff * std::log(gap + 1e-300),
                  id);
  };
  push(0);
  while (!cells.empty() && averages.count() + std::ssize(cells) < count) {
    const int id = cells.top().second;
    cells.pop();
    const ClusterTree::Node& node = tree_.node(id);
    for (int child = 0; child < node.children; ++child) push(node.first_child + child);
    if (!node.is_leaf()) continue;
    for (const Index& site : SitesOf(id).first(std::min(tree_.Population(id), count)))
      add({&site, 1}, 1);
  }
  for (; !cells.empty(); cells.pop()) {
    const IndexSpan sites = SitesOf(cells.top().second);
    add(sites, std::min(kSampled, std::ssize(sites)));
  }
  return averages;
}

}  // namespace hcov

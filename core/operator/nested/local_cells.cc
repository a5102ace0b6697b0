#include "core/operator/nested/local_cells.h"

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "core/base/parallel.h"

namespace hcov {
namespace {

// A node is far from what lies beyond this share of its longest side.
constexpr double kSeparation = 0.4;
// The share of view of the farthest node, where one that touches has about 1.
constexpr double kLeastShare = 0.04;
// A rounder ellipsoid has no axes worth following.
constexpr double kLeastEigenvalueRatio = 2;
constexpr Index kSampledShapes = 16;
constexpr Index kSampledPlaces = 256;

using Small = Eigen::Matrix3d;
using Triple = Eigen::Vector3d;

struct LocalFrame {
  Small whiten = Small::Identity();
  Small colour = Small::Identity();
};

template <typename Rows>
Triple PlaceOf(const Rows& points, Index i, int axes) {
  Triple place = Triple::Zero();
  for (int a = 0; a < axes; ++a) place[a] = points(i, a);
  return place;
}

template <int kAxes>
void Decompose(const Small& sigma, LocalFrame& frame) {
  Eigen::SelfAdjointEigenSolver<Eigen::Matrix<double, kAxes, kAxes>> solver;
  solver.computeDirect(sigma.topLeftCorner<kAxes, kAxes>());
  const auto& values = solver.eigenvalues();
  if (!(values[kAxes - 1] > kLeastEigenvalueRatio * values[0])) return;
  const auto lengths = values.cwiseMax(1e-8 * values[kAxes - 1]).cwiseSqrt().eval();
  frame.colour.topLeftCorner<kAxes, kAxes>() = solver.eigenvectors() * lengths.asDiagonal();
  frame.whiten.topLeftCorner<kAxes, kAxes>() =
      lengths.cwiseInverse().asDiagonal() * solver.eigenvectors().transpose();
}

template <typename Rows>
LocalFrame FrameOf(const Rows& points, int axes) {
  Small sum = Small::Zero();
  const Index count = std::min(points.rows(), kSampledShapes);
  for (Index k = 0; k < count; ++k) {
    const Index i = (2 * k + 1) * points.rows() / (2 * count);
    Small own = Small::Zero();
    for (int a = 0, column = axes; a < axes; ++a) {
      for (int b = 0; b <= a; ++b) own(a, b) = own(b, a) = points(i, column++);
    }
    sum += own / own.trace();
  }
  LocalFrame frame;
  if (axes == 2) Decompose<2>(sum, frame);
  if (axes == 3) Decompose<3>(sum, frame);
  return frame;
}

// Through the mean, across the axis along which the points spread most.
ClusterTree::Cut CutOf(ConstRowMatrixRef points, int axes) {
  const Small whiten = FrameOf(points, axes).whiten;
  const Triple origin = PlaceOf(points, 0, axes);
  for (Index count = std::min(points.rows(), kSampledPlaces);; count = points.rows()) {
    Triple sum = Triple::Zero();
    Triple squares = Triple::Zero();
    for (Index k = 0; k < count; ++k) {
      const Index i = count == points.rows() ? k : (2 * k + 1) * points.rows() / (2 * count);
      const Triple offset = whiten * (PlaceOf(points, i, axes) - origin);
      sum += offset;
      squares += offset.cwiseAbs2();
    }
    const Triple mean = sum / static_cast<double>(count);
    Index axis = 0;
    // A sample may hold nothing but copies of one point.
    if ((squares - sum.cwiseProduct(mean)).maxCoeff(&axis) > 0 || count == points.rows()) {
      return {whiten.row(axis), whiten.row(axis).dot(origin) + mean[axis]};
    }
  }
}

// Around a node's points, in its frame.
struct Box {
  Small whiten;
  Triple half_sides;
  Triple centre;  // These two are in the kernel's frame.
  Small edges;

  double side() const { return 2 * half_sides.maxCoeff(); }

  // The distance to another box, in this one's frame.
  double GapTo(const Box& other) const {
    const Triple reach = whiten.lazyProduct(other.edges).cwiseAbs().rowwise().sum();
    const Triple gaps = (whiten * (other.centre - centre)).cwiseAbs() - reach - half_sides;
    return gaps.cwiseMax(0).norm();
  }
  bool IsFarFrom(const Box& other) const { return GapTo(other) > kSeparation * side(); }
};

Box BoxOf(ConstMatrixRef points, int axes) {
  const LocalFrame frame = FrameOf(points, axes);
  const Triple origin = PlaceOf(points, 0, axes);
  Triple lower = Triple::Zero();
  Triple upper = Triple::Zero();
  Eigen::Array<double, Eigen::Dynamic, 1, 0, 512> along;
  for (Index first = 0; first < points.rows(); first += 512) {
    const auto some = points.middleRows(first, std::min<Index>(512, points.rows() - first));
    for (int a = 0; a < axes; ++a) {
      along.setZero(some.rows());
      for (int b = 0; b < axes; ++b)
        along += frame.whiten(a, b) * (some.col(b).array() - origin[b]);
      lower[a] = std::min(lower[a], along.minCoeff());
      upper[a] = std::max(upper[a], along.maxCoeff());
    }
  }
  const Triple half_sides = (upper - lower) / 2;
  return {frame.whiten, half_sides, origin + frame.colour * (lower + half_sides),
          frame.colour * half_sides.asDiagonal()};
}

class LocalSeparation final : public Separation {
 public:
  LocalSeparation(const ClusterTree& tree, double effort, const Context& context)
      : tree_(tree), effort_(effort), boxes_(tree.node_count()) {
    ParallelFor(tree.node_count(), [&](Index id) {
      context.ThrowIfCancelled();
      const ClusterTree::Node& node = tree.node(static_cast<int>(id));
      boxes_[id] = BoxOf(tree.points().middleRows(node.begin, node.size), tree.dimension());
    });
  }

  // A leaf above the node's level gives its points, and not its skeleton.
  bool IsFar(int node, int other) const override {
    return node != other && boxes_[node].IsFarFrom(boxes_[other]) &&
           (tree_.node(other).level < tree_.node(node).level ||
            boxes_[other].IsFarFrom(boxes_[node]));
  }

  // Less at a distance, where little detail arrives.
  double ShareOfView(int node, int far) const override {
    const double side = boxes_[node].side();
    const double distance = boxes_[node].GapTo(boxes_[far]) + side / 2;
    return distance > 0 ? side / distance + kLeastShare : 1;
  }

  double effort() const override { return effort_; }

 private:
  const ClusterTree& tree_;
  double effort_;
  std::vector<Box> boxes_;
};

}  // namespace

ClusterTree LocalTree(const KernelEntries& entries, Index leaf_size, const Context& context) {
  const int axes = entries.evaluator().dimension();
  return {entries.frame_points(), leaf_size, context, axes,
          [&](ConstRowMatrixRef points) { return CutOf(points, axes); }};
}

Admissibility LocalAdmissibility(const ClusterTree& tree, double effort, const Context& context) {
  return {tree, {.separation = std::make_shared<LocalSeparation>(tree, effort, context)}};
}

}  // namespace hcov

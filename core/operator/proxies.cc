#include "core/operator/proxies.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

#include "core/base/parallel.h"
#include "core/operator/interpolation.h"

namespace hcov {
namespace {

using Triple = std::array<double, 3>;

// The proxies must show more of the far field than any cell's skeleton will keep.
constexpr double kToleranceMargin = 0.1;

// Draws candidate points in a level's cell, and in nested shells around it. Each shell is twice as
// thick as the last, and is weighted by the most points that it can hold.
class Candidates {
 public:
  Candidates(const ClusterTree& tree, int level, bool with_interior)
      : tree_(tree), level_(level), dimension_(tree.dimension()), with_interior_(with_interior) {
    for (int a = 0; a < dimension_; ++a) {
      half_[a] = tree.side(level, a) / 2;
      inner_[a] = (with_interior ? 1 : 3) * half_[a];
      limit_[a] = tree.side(0, a) - half_[a];
      depth_ = std::max(depth_, limit_[a] - inner_[a]);
    }
    for (int above = 0; above <= level; ++above) {
      Index most = 0;
      for (int id = tree.level_begin(above); id < tree.level_begin(above + 1); ++id) {
        most = std::max(most, tree.Population(id));
      }
      most_in_cell_.push_back(static_cast<double>(most));
    }
  }

  Matrix InCell(Index count) { return SampleCell(tree_, level_, count, random_); }

  // Rough kernels vary most in the nearest shell, and analytic ones out to a few lengths.
  Proxies Around(Index cell_count, double analytic_radius) {
    std::vector<Triple> points;
    std::vector<double> weights;
    const auto weigh = [&](double distance) {
      const auto added = static_cast<double>(points.size() - weights.size());
      weights.resize(points.size(), std::sqrt(MostWithin(distance) / added));
    };
    if (with_interior_) {
      for (Index i = 0; i < cell_count; ++i) points.push_back(InBox(0));
      weigh(0);
    }
    Index count = 3 * cell_count / 2;
    const double thinnest = std::max(tree_.longest_side(level_), analytic_radius) / 2;
    for (double near = 0; near < depth_;) {
      const double far = std::min(depth_, 2 * near + thinnest);
      const bool nearest = near == 0;
      for (Index i = 0; i < count; ++i) {
        const double fraction = random_.Uniform();
        points.push_back(
            OnSurface(near + (far - near) * (nearest ? fraction : 1) * fraction, nearest));
      }
      weigh(far);
      near = far;
      if (near > 3 * analytic_radius) count = std::max(count / 2, cell_count / 3);
    }
    Proxies all{Matrix(std::ssize(points), dimension_), Vector(std::ssize(points))};
    for (Index i = 0; i < std::ssize(points); ++i) {
      for (int a = 0; a < dimension_; ++a) all.offsets(i, a) = points[i][a];
      all.weights[i] = weights[i];
    }
    return all;
  }

 private:
  // Of the box that reaches `distance` into the far field, cut to where points can be.
  double HalfSide(int axis, double distance) const {
    return std::min(inner_[axis] + distance, limit_[axis]);
  }

  Triple InBox(double distance) {
    Triple point = {};
    for (int a = 0; a < dimension_; ++a) {
      point[a] = HalfSide(a, distance) * (2 * random_.Uniform() - 1);
    }
    return point;
  }

  Triple OnSurface(double distance, bool nearest) {
    Triple point = InBox(distance);
    if (nearest) {
      // The mean of two draws is densest opposite the cell, where the kernel varies most.
      const Triple other = InBox(distance);
      for (int a = 0; a < dimension_; ++a) point[a] = (point[a] + other[a]) / 2;
    }
    int face = 0;
    double total_area = 0;  // In units of the box's volume.
    for (int a = 0; a < dimension_; ++a) {
      if (distance >= limit_[a] - inner_[a]) continue;
      const double area = 1 / HalfSide(a, distance);
      total_area += area;
      if (random_.Uniform() * total_area <= area) face = a;
    }
    point[face] = std::copysign(HalfSide(face, distance), point[face]);
    return point;
  }

  double MostWithin(double distance) const {
    double most = most_in_cell_[0];
    for (int above = 1; above <= level_; ++above) {
      double cells = 1;
      for (int a = 0; a < dimension_; ++a) {
        if (half_[a] > 0) cells *= std::max(1.0, 2 * HalfSide(a, distance) / tree_.side(above, a));
      }
      most = std::min(most, cells * most_in_cell_[above]);
    }
    return most;
  }

  const ClusterTree& tree_;
  int level_;
  int dimension_;
  bool with_interior_;
  Triple half_ = {};
  Triple inner_ = {};
  Triple limit_ = {};
  double depth_ = 0;
  std::vector<double> most_in_cell_;
  Random random_{2};
};

}  // namespace

Matrix SampleCell(const ClusterTree& tree, int level, Index count, Random& random) {
  Matrix points(count, tree.dimension());
  for (Index i = 0; i < count; ++i) {
    for (int a = 0; a < tree.dimension(); ++a) {
      points(i, a) = tree.side(level, a) / 2 * std::cos(std::numbers::pi * random.Uniform());
    }
  }
  return points;
}

double ProxySelector::TrueCost(Index inputs, Index far) {
  return static_cast<double>((2 * inputs + 40) * inputs) * static_cast<double>(far);
}

std::optional<Proxies> ProxySelector::Select(int level, double row_tolerance, double true_cost,
                                             const Context& context) {
  const ClusterTree& tree = admissibility_.tree();
  if (true_cost == 0 || !kernel_.is_stationary() || !kernel_.smooth_away_from_origin() ||
      tree.dimension() > 3) {
    return std::nullopt;
  }
  Candidates candidates(tree, level, admissibility_.IsResolved(level));
  // A random sample of the cell shows the full rank only if it is well above it.
  constexpr double kOversampling = 1.6;
  for (Index count = 2 * last_count_ + 32;; count *= 2) {
    const Proxies around = candidates.Around(count, kernel_.analytic_radius());
    const auto size = static_cast<double>(count);
    if (3 * size * size * static_cast<double>(around.weights.size()) > true_cost) {
      return std::nullopt;
    }
    const Matrix inside = candidates.InCell(count);
    RowMatrix block(count, around.weights.size());
    ParallelPieces(count, 32, [&](Index begin, Index rows) {
      kernel_.Fill(PointView(inside).Slice(begin, rows), around.offsets,
                   block.data() + begin * block.cols(), block.cols());
    });
    const Interpolation chosen = InterpolateColumns(
        block, around.weights, kToleranceMargin * row_tolerance * std::sqrt(size), context);
    if (kOversampling * static_cast<double>(chosen.rank()) + 8 > size) continue;

    Proxies proxies{Matrix(chosen.rank(), tree.dimension()), chosen.weights};
    for (Index i = 0; i < chosen.rank(); ++i) {
      proxies.offsets.row(i) = around.offsets.row(chosen.order[i]);
    }
    last_count_ = chosen.rank();
    return proxies;
  }
}

}  // namespace hcov

#include "core/operator/hierarchical/cross.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/parallel.h"
#include "core/base/random.h"

namespace hcov {
namespace {

// The shares of the tolerance that the crosses and the truncation get. Their errors add in squares.
constexpr double kCrossShare = 0.35;
constexpr double kTruncationShare = 0.9;
// A smooth tile is probed in this many stretches of its rows, and of its columns.
constexpr Index kStretches = 4;
constexpr Index kPiece = 4096;

// The rows or the columns of a block, with their factor.
struct Side {
  Side(const ClusterTree& tree, int node)
      : begin(tree.node(node).begin),
        points(PointView(tree.points()).Slice(begin, tree.node(node).size)),
        factor(points.size, 0),
        spent(points.size, 0) {}

  Index begin;
  PointView points;
  Matrix factor;
  std::vector<char> spent;  // Set where the residual is known to vanish.
};

// What the probes of a tile showed of the residual.
struct Finding {
  double squared_error = 0;
  double largest = 0;
  Index row = 0;  // Of the largest entry.
};

class Crosses {
 public:
  Crosses(const BlockGeometry& geometry, const KernelEvaluator& kernel, NodePair block,
          Index most_crosses, const Context& context)
      : geometry_(geometry),
        kernel_(kernel),
        context_(context),
        block_(block),
        most_crosses_(most_crosses),
        rows_(geometry.tree(), block.rows),
        columns_(geometry.tree(), block.columns) {}

  std::optional<LowRank> Approximate(double tolerance) {
    const std::vector<BlockGeometry::Tile> tiles = geometry_.Cover(block_);
    double least_cross = tolerance;
    if (!tiles.empty() &&
        !Follow(Nearest(rows_, 0, rows_.points.size, block_.columns), 0, least_cross)) {
      return std::nullopt;
    }
    for (Index last_rank = -1; rank_ > last_rank;) {
      last_rank = rank_;
      least_cross /= 2;
      for (const Finding& finding : FindErrors(tiles, tolerance)) {
        // The crosses from one tile often mend the next as well.
        if (!Follow(finding.row, finding.largest / 4, least_cross)) return std::nullopt;
      }
    }
    rows_.factor.conservativeResize(Eigen::NoChange, rank_);
    columns_.factor.conservativeResize(Eigen::NoChange, rank_);
    return LowRank{std::move(rows_.factor), std::move(columns_.factor)};
  }

 private:
  // Smaller entries of the residual are rounding errors.
  double Noise() const {
    return (2 + std::sqrt(static_cast<double>(rank_)) / 4) *
           std::numeric_limits<double>::epsilon() * largest_entry_;
  }

  // Puts the residual between one point of `from` and all of `to` in the next column of the
  // latter's factor. Returns where it is largest, among the points not spent, and how large.
  std::pair<Index, double> NextLine(const Side& from, Index point, Side& to) {
    if (to.factor.cols() == rank_)
      to.factor.conservativeResize(Eigen::NoChange, rank_ * 5 / 4 + 16);
    auto line = to.factor.col(rank_);
    const Vector mix = from.factor.row(point).head(rank_);
    ParallelPieces(line.size(), kPiece, [&](Index begin, Index count) {
      kernel_.Fill(from.points.Slice(point, 1), to.points.Slice(begin, count), &line[begin], count);
      if (rank_ == 0) return;
      line.segment(begin, count).noalias() -= to.factor.block(begin, 0, count, rank_) * mix;
    });
    std::pair<Index, double> largest = {0, 0};
    for (Index i = 0; i < line.size(); ++i) {
      if (std::abs(line[i]) > largest.second && to.spent[i] == 0) largest = {i, std::abs(line[i])};
    }
    largest_entry_ = std::max(largest_entry_, largest.second);
    return largest;
  }

  // Partial pivoting from a row, unless its pivot is below `least_pivot`, until a cross has a norm
  // below `least_cross`. Returns false if that takes too many.
  bool Follow(Index row, double least_pivot, double least_cross) {
    while (rows_.spent[row] == 0) {
      context_.ThrowIfCancelled();
      const auto [column, pivot] = NextLine(rows_, row, columns_);
      if (pivot <= std::max(least_pivot, Noise())) break;
      if (rank_ >= most_crosses_) return false;
      rows_.spent[row] = columns_.spent[column] = 1;
      row = NextLine(columns_, column, rows_).first;
      auto right = columns_.factor.col(rank_);
      right /= double{right[column]};
      if (rows_.factor.col(rank_++).norm() * right.norm() <= least_cross) break;
      least_pivot = 0;
    }
    return true;
  }

  // Of a stretch of a side, the point nearest to a node, and not spent if there is one.
  Index Nearest(const Side& side, Index begin, Index end, int node) const {
    Index nearest = begin;
    double least = std::numeric_limits<double>::infinity();
    for (Index i = begin; i < end; ++i) {
      const double distance = geometry_.SquaredDistance(side.begin + i, node);
      if (distance < least && side.spent[i] == 0) std::tie(nearest, least) = std::pair(i, distance);
    }
    return nearest;
  }

  // The residual between some points of `from` and those of a node of `to`.
  RowMatrix Residual(const Side& from, const Indices& points, const Side& to, int node) const {
    const ClusterTree& tree = geometry_.tree();
    const Index begin = tree.node(node).begin - to.begin;
    const Index size = tree.node(node).size;
    const Matrix chosen =
        tree.points().middleRows(from.begin, from.points.size)(points, Eigen::all);
    RowMatrix residual = kernel_.Block(chosen, to.points.Slice(begin, size));
    if (rank_ > 0) {
      const Matrix mix = from.factor.leftCols(rank_)(points, Eigen::all);
      residual.noalias() -= mix * to.factor.block(begin, 0, size, rank_).transpose();
    }
    return residual;
  }

  // Reads every row of a tile, or column if `transposed`. In a smooth tile it reads two from each
  // stretch: the nearest, where a kernel that decays fast has its weight, and one at random, which
  // stands for the rest.
  Finding Probe(const BlockGeometry::Tile& tile, bool transposed, Random& random) const {
    const Side& from = transposed ? columns_ : rows_;
    const Side& to = transposed ? rows_ : columns_;
    const auto& node = geometry_.tree().node(transposed ? tile.nodes.columns : tile.nodes.rows);
    const int other = transposed ? tile.nodes.rows : tile.nodes.columns;
    const Index stretches = tile.smooth ? kStretches : node.size;
    Indices points;
    for (Index i = 0; i < stretches; ++i) {
      const Index begin = node.begin - from.begin + node.size * i / stretches;
      const Index end = node.begin - from.begin + node.size * (i + 1) / stretches;
      Index drawn = begin + random.Below(end - begin);
      for (Index left = end - begin; left > 0 && from.spent[drawn] != 0; --left) {
        drawn = drawn + 1 < end ? drawn + 1 : begin;
      }
      points.push_back(drawn);
      if (tile.smooth) points.push_back(Nearest(from, begin, end, other));
    }
    const RowMatrix residual = Residual(from, points, to, other);
    const double stands_for = static_cast<double>(node.size) / static_cast<double>(stretches);
    Finding finding;
    for (Index i = 0; i < residual.rows(); ++i) {
      if (from.spent[points[i]] != 0) continue;
      finding.squared_error += residual.row(i).squaredNorm() * (i % 2 == 0 ? stands_for : 1);
      if (residual.row(i).cwiseAbs().maxCoeff() <= finding.largest) continue;
      Index j = 0;
      finding.largest = residual.row(i).cwiseAbs().maxCoeff(&j);
      finding.row = transposed ? geometry_.tree().node(other).begin - to.begin + j : points[i];
    }
    return finding;
  }

  // The tiles that err by more than their share, worst first; none if the whole is good enough.
  std::vector<Finding> FindErrors(const std::vector<BlockGeometry::Tile>& tiles,
                                  double tolerance) const {
    std::vector<Finding> findings(tiles.size());
    ParallelPieces(std::ssize(tiles), 16, [&](Index begin, Index count) {
      context_.ThrowIfCancelled();
      Random random((rank_ << 32) + begin);
      for (Index i = begin; i < begin + count; ++i) {
        findings[i] = Probe(tiles[i], false, random);
        if (!tiles[i].smooth) continue;
        const Finding by_columns = Probe(tiles[i], true, random);
        if (by_columns.squared_error > findings[i].squared_error) findings[i] = by_columns;
      }
    });
    double total = 0;
    for (const Finding& finding : findings) total += finding.squared_error;
    if (!std::isfinite(total)) {
      Fail(ErrorCode::kNumerical, "the kernel overflows; rescale the points or the kernel");
    }
    if (total <= tolerance * tolerance) return {};
    const double share = tolerance * tolerance / static_cast<double>(tiles.size());
    std::erase_if(findings, [&](const Finding& finding) { return finding.squared_error <= share; });
    std::ranges::sort(findings, std::greater(), &Finding::largest);
    return findings;
  }

  const BlockGeometry& geometry_;
  const KernelEvaluator& kernel_;
  const Context& context_;
  NodePair block_;
  Index most_crosses_;
  Side rows_;
  Side columns_;
  Index rank_ = 0;
  double largest_entry_ = 0;
};

}  // namespace

BlockCompressor::BlockCompressor(const ClusterTree& tree, const KernelEvaluator& kernel,
                                 const Vector& factors, Kinks kinks)
    : geometry_(tree, kernel, std::move(kinks)),
      kernel_(kernel.WithoutNugget()),
      weights_(Vector::Zero(tree.points().rows())) {
  for (Index i = 0; i < factors.size(); ++i)
    weights_[tree.positions()[i]] += factors[i] * factors[i];
  weights_ = weights_.cwiseSqrt();
}

std::optional<LowRank> BlockCompressor::Compress(NodePair block, double tolerance,
                                                 Index most_crosses, const Context& context) const {
  const auto weights_of = [&](int id) {
    return weights_.segment(geometry_.tree().node(id).begin, geometry_.tree().node(id).size);
  };
  const auto rows = weights_of(block.rows);
  const auto columns = weights_of(block.columns);
  // The crosses see no weights, which would hide entries from the geometry.
  const double heaviest = rows.maxCoeff() * columns.maxCoeff();
  if (heaviest == 0) return LowRank{Matrix(rows.size(), 0), Matrix(columns.size(), 0)};
  std::optional<LowRank> crosses = Crosses(geometry_, kernel_, block, most_crosses, context)
                                       .Approximate(kCrossShare * tolerance / heaviest);
  if (!crosses) return std::nullopt;
  crosses->left.array().colwise() *= rows.array();
  crosses->right.array().colwise() *= columns.array();
  LowRank result = Recompress(std::move(*crosses), kTruncationShare * tolerance);
  const auto unweigh = [](Matrix& factor, ConstVectorRef weights) {
    const Vector inverse = (weights.array() > 0).select(weights.cwiseInverse(), 0.0);
    factor.array().colwise() *= inverse.array();
  };
  unweigh(result.left, rows);
  unweigh(result.right, columns);
  return result;
}

}  // namespace hcov

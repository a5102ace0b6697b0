#include "core/sampling/interpolated.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/sampling/embedding.h"

// The covariance of an interpolated field is the kernel interpolated in both arguments. For a
// Matérn order ν its error falls like the spacing to the power min(2ν, kOrder).

namespace hcov {
namespace {

using Shape = Circulant::Shape;

// Nodes of a stencil along an axis. The point lies in its middle cell.
constexpr Index kOrder = 8;
constexpr Index kMiddle = kOrder / 2 - 1;
// With more, a draw would cost what it does by the polynomial square root.
constexpr double kNodesPerPoint = 128;
constexpr double kFewNodes = 0x1p16;
constexpr double kRefinement = 0.85;
// The points tried in a cell need not hold the worst pair.
constexpr double kErrorMargin = 1.5;

// Tensor Lagrange weights for a point, given in units of the spacing.
class Stencil {
 public:
  Stencil(const double* point, Index dimension) {
    for (Index a = 0; a < dimension; ++a) {
      first_[a] = static_cast<Index>(point[a]);
      extent_[a] = kOrder;
      weights_[a] = Weights(point[a] - static_cast<double>(first_[a] - kMiddle));
    }
  }

  const Shape& extent() const { return extent_; }
  double weight(const Shape& node) const {
    return weights_[0][node[0]] * weights_[1][node[1]] * weights_[2][node[2]];
  }

  double Apply(const Vector& field, const Shape& period) const {
    using Row = Eigen::Matrix<double, kOrder, 1>;
    Row sums = Row::Zero();
    for (Index z = 0; z < extent_[2]; ++z) {
      for (Index y = 0; y < extent_[1]; ++y) {
        const Index start = first_[0] + period[0] * (first_[1] + y + period[1] * (first_[2] + z));
        sums += weights_[2][z] * weights_[1][y] * field.segment<kOrder>(start);
      }
    }
    return sums.dot(Eigen::Map<const Row>(weights_[0].data()));
  }

 private:
  using Line = std::array<double, kOrder>;

  // For the nodes 0, 1, ...: the products of (t − m) / (j − m) over m below j, then above j.
  static Line Weights(double t) {
    Line weights = {1};
    for (Index j = 1; j < kOrder; ++j) {
      weights[j] = weights[j - 1] * (t - static_cast<double>(j - 1)) / static_cast<double>(j);
    }
    double above = 1;
    for (Index j = kOrder - 1; j > 0; --j) {
      above *= (static_cast<double>(j) - t) / static_cast<double>(kOrder - j);
      weights[j - 1] *= above;
    }
    return weights;
  }

  Shape first_ = {0, 0, 0};
  Shape extent_ = {1, 1, 1};
  std::array<Line, 3> weights_ = {Line{1}, Line{1}, Line{1}};
};

// Pairs of points in one cell, where the kernel is least smooth and so interpolates worst.
class CellTrial {
 public:
  explicit CellTrial(Index dimension) : points_(kPoints, dimension) {
    Random random(6);
    for (double& coordinate : points_.reshaped()) coordinate = random.Uniform();
    points_.row(0).setZero();
    points_.row(1).setConstant(0.5);
    const Shape extent = Stencil(points_.data(), dimension).extent();
    nodes_.resize(extent[0] * extent[1] * extent[2], dimension);
    weights_.resize(nodes_.rows(), kPoints);
    for (Index n = 0; n < nodes_.rows(); ++n) {
      const Shape node = {n % kOrder, n / kOrder % kOrder, n / (kOrder * kOrder)};
      for (Index a = 0; a < dimension; ++a) nodes_(n, a) = static_cast<double>(node[a] - kMiddle);
      for (Index p = 0; p < kPoints; ++p) {
        weights_(n, p) = Stencil(&points_(p, 0), dimension).weight(node);
      }
    }
  }

  double Error(const Stationary& kernel, double spacing) const {
    const Matrix nodes = spacing * nodes_;
    const Matrix points = spacing * points_;
    const Matrix half = kernel.block(nodes, nodes) * weights_;
    const Matrix interpolated = weights_.transpose() * half;
    return kErrorMargin * (interpolated - kernel.block(points, points)).cwiseAbs().maxCoeff();
  }

 private:
  static constexpr Index kPoints = 24;

  RowMatrix points_;
  Matrix nodes_;
  Matrix weights_;
};

class InterpolatedSampler final : public Sampler {
 public:
  // `points` are in units of the spacing. `error` is that of interpolation.
  InterpolatedSampler(Embedding embedding, RowMatrix points, const Matrix& frame, double variance,
                      double nugget, double error, const Context& context)
      : Sampler(Vector::Constant(frame.rows(), std::sqrt(variance)),
                {.additive = (error + embedding.error()) / variance}),
        embedding_(std::move(embedding)),
        points_(std::move(points)),
        nugget_deviation_(std::sqrt(nugget)) {
    if (nugget_deviation_ > 0) representatives_ = Representatives(frame, context);
  }

  Index white_size() const override { return embedding_.size() + std::ssize(representatives_); }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    constexpr Index kPiece = 8192;
    Matrix draws = LargeMatrix(size(), white.cols());
    const auto interpolate = [&](Index column, const Vector& field) {
      ParallelPieces(size(), kPiece, [&](Index begin, Index count) {
        context.ThrowIfCancelled();
        for (Index i = begin; i < begin + count; ++i) {
          draws(i, column) =
              Stencil(&points_(i, 0), points_.cols()).Apply(field, embedding_.period());
          if (representatives_.empty()) continue;
          draws(i, column) +=
              nugget_deviation_ * white(embedding_.size() + representatives_[i], column);
        }
      });
    };
    embedding_.Correlate(white, interpolate, context);
    return draws;
  }

  Method method() const override { return Method::kFft; }
  std::size_t bytes() const override {
    return embedding_.bytes() + BytesOf(points_) + BytesOf(representatives_) +
           BytesOf(deviations());
  }
  double WorkspaceBytes(Index columns, std::size_t /*memory_limit*/) const override {
    return embedding_.WorkspaceBytes(columns);
  }

 private:
  Embedding embedding_;
  RowMatrix points_;
  double nugget_deviation_;
  Indices representatives_;  // Empty without a nugget.
};

}  // namespace

std::unique_ptr<Sampler> BuildInterpolatedSampler(const Matrix& frame, const Stationary& smooth,
                                                  double nugget, const EmbeddingLimits& limits,
                                                  const Context& context) {
  const Index dimension = frame.cols();
  if (dimension > 3) return nullptr;
  const Eigen::RowVectorXd lower = frame.colwise().minCoeff();
  const Eigen::RowVectorXd sides = frame.colwise().maxCoeff() - lower;
  const double allowed = limits.error;
  const double most_nodes =
      std::clamp(kNodesPerPoint * static_cast<double>(frame.rows()), kFewNodes, limits.nodes);

  // A kernel far longer than the domain needs few nodes only if they are far apart too.
  double spacing = 100 * sides.maxCoeff();
  if (!std::isnormal(spacing)) return nullptr;
  const CellTrial trial(dimension);
  double error = 0;
  while (!((error = trial.Error(smooth, spacing)) <= 0.8 * allowed)) {
    spacing *= kRefinement;
    if ((2 * (sides.array() / spacing + kOrder)).prod() > most_nodes) return nullptr;
  }

  Shape nodes = {1, 1, 1};
  for (Index a = 0; a < dimension; ++a) nodes[a] = static_cast<Index>(sides[a] / spacing) + kOrder;
  std::optional<Embedding> embedding =
      Embedding::Find(nodes, spacing * Matrix::Identity(3, dimension), smooth,
                      {0.2 * allowed, most_nodes, limits.reserve}, context);
  if (!embedding) return nullptr;
  const auto room = limits.reserve(static_cast<double>(embedding->bytes() + 8 * BytesOf(frame)));
  return std::make_unique<InterpolatedSampler>(std::move(*embedding),
                                               (frame.rowwise() - lower) / spacing, frame,
                                               smooth.at_zero + nugget, nugget, error, context);
}

}  // namespace hcov

#include "core/sampling/embedding.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <limits>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/operator/fft.h"

namespace hcov {
namespace {

using Shape = Circulant::Shape;

constexpr double kPaddingGrowth = 1.3;
// Padding may multiply the nodes by this much, or bring them up to a number that is always cheap.
constexpr double kMostPadding = 8;
constexpr double kFewNodes = 0x1p18;
// Eigenvalues and a spectrum, or a field and a spectrum, with the rows on their way.
double TransformBytes(const Shape& period) {
  return 8 * static_cast<double>(period[0]) *
         (2.2 * static_cast<double>(period[1] * period[2]) + 6);
}

double CountNodes(const Shape& shape) {
  return static_cast<double>(shape[0]) * static_cast<double>(shape[1]) *
         static_cast<double>(shape[2]);
}

// At least twice the lattice, and twice `reach` in the frame, along each axis.
Shape PeriodFor(const Shape& nodes, const Matrix& steps, double reach) {
  Shape period = {1, 1, 1};
  for (int a = 0; a < 3 && nodes[a] > 1; ++a) {
    const double half = std::min(reach / steps.row(a).norm(), kMostEmbeddingNodes);
    period[a] = FastFourierLength(2 * std::max<Index>(nodes[a], std::llround(half)));
  }
  return period;
}

Circulant PeriodicKernel(const Shape& period, const Matrix& steps, const Stationary& kernel,
                         const Context& context) {
  const auto offset = [&](int axis, Index node) {
    return static_cast<double>(2 * node <= period[axis] ? node : node - period[axis]);
  };
  Matrix along_x(period[0], steps.cols());
  for (Index x = 0; x < period[0]; ++x) along_x.row(x) = offset(0, x) * steps.row(0);
  const auto first_column = [&](Index row, double* entries) {
    const Matrix from =
        -offset(1, row % period[1]) * steps.row(1) - offset(2, row / period[1]) * steps.row(2);
    std::copy_n(kernel.block(from, along_x).data(), period[0], entries);
  };
  return Circulant::Periodic(period, first_column, context);
}

class LatticeSampler final : public Sampler {
 public:
  LatticeSampler(Embedding embedding, Indices node_of_point, double variance)
      : Sampler(Vector::Constant(std::ssize(node_of_point), std::sqrt(variance)),
                {.additive = embedding.error() / variance}),
        embedding_(std::move(embedding)),
        node_of_point_(std::move(node_of_point)) {}

  Index white_size() const override { return embedding_.size(); }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    Matrix draws = LargeMatrix(size(), white.cols());
    const auto pick = [&](Index column, const Vector& field) {
      for (Index i = 0; i < size(); ++i) draws(i, column) = field[node_of_point_[i]];
    };
    embedding_.Correlate(white, pick, context);
    return draws;
  }

  Method method() const override { return Method::kFft; }
  std::size_t bytes() const override {
    return embedding_.bytes() + BytesOf(node_of_point_) + BytesOf(deviations());
  }
  double WorkspaceBytes(Index columns, std::size_t /*memory_limit*/) const override {
    return embedding_.WorkspaceBytes(columns);
  }

 private:
  Embedding embedding_;
  Indices node_of_point_;  // In the embedding.
};

}  // namespace

Embedding::Embedding(const Shape& period, const Matrix& steps, const Stationary& kernel,
                     const Context& context)
    : period_(period),
      root_(PeriodicKernel(period, steps, kernel, context)),
      error_(root_.TakeSquareRoot() +
             32 * std::numeric_limits<double>::epsilon() * kernel.at_zero) {}

std::optional<Embedding> Embedding::Find(const Shape& nodes, const Matrix& steps,
                                         const Stationary& kernel, const EmbeddingLimits& limits,
                                         const Context& context) {
  // The shortest side is padded first, since the kernel has decayed least across it.
  double reach = std::numeric_limits<double>::infinity();
  for (int a = 0; a < 3 && nodes[a] > 1; ++a) {
    reach = std::min(reach, static_cast<double>(nodes[a]) * steps.row(a).norm());
  }
  Shape tried = {};
  while (reach > 0) {
    const Shape period = PeriodFor(nodes, steps, reach);
    reach *= kPaddingGrowth;
    if (CountNodes(period) > limits.nodes) break;
    if (period == tried && std::isfinite(reach)) continue;
    tried = period;
    context.Report("embedding", CountNodes(period) / limits.nodes);
    const auto room = limits.reserve(TransformBytes(period));
    Embedding embedding(period, steps, kernel, context);
    if (embedding.error() <= limits.error) return embedding;
    if (!std::isfinite(reach)) break;
  }
  return std::nullopt;
}

void Embedding::Correlate(ConstMatrixRef white,
                          const std::function<void(Index, const Vector&)>& use,
                          const Context& context) const {
  std::atomic<Index> next = 0;
  ParallelFor(std::min<Index>(ThreadCount(), white.cols()), [&](Index /*worker*/) {
    Circulant::Workspace workspace;
    auto field = LargeMatrix<Vector>(size(), 1);
    for (Index column = next++; column < white.cols(); column = next++) {
      root_.Multiply(white.col(column).data(), field.data(), workspace, context);
      use(column, field);
    }
  });
}

double Embedding::WorkspaceBytes(Index columns) const {
  return static_cast<double>(std::min<Index>(ThreadCount(), columns)) * TransformBytes(period_);
}

std::unique_ptr<Sampler> BuildLatticeSampler(const Lattice& lattice, const LatticeLevels& levels,
                                             const Stationary& kernel,
                                             const EmbeddingLimits& limits,
                                             const Context& context) {
  const auto& [nodes, steps] = levels;
  const double least = CountNodes(PeriodFor(nodes, steps, 0));
  const double most = std::max(least, std::clamp(kMostPadding * least, kFewNodes, limits.nodes));
  std::optional<Embedding> embedding =
      Embedding::Find(nodes, steps, kernel, {limits.error, most, limits.reserve}, context);
  if (!embedding) return nullptr;

  Indices node_of_point =
      lattice.node_of_point.empty() ? AllIndices(lattice.size()) : lattice.node_of_point;
  const Shape& period = embedding->period();
  for (Index& node : node_of_point) {
    const Index row = node / nodes[0];
    node = node % nodes[0] + period[0] * (row % nodes[1] + period[1] * (row / nodes[1]));
  }
  return std::make_unique<LatticeSampler>(std::move(*embedding), std::move(node_of_point),
                                          kernel.at_zero);
}

}  // namespace hcov

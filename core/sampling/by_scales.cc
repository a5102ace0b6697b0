#include "core/sampling/by_scales.h"

#include <algorithm>
#include <cmath>

#include "core/kernel/shapes.h"
#include "core/sampling/interpolated.h"

namespace hcov {
namespace {

// The first width is this share of the lattice's diagonal, and each is so many times the last.
constexpr double kFirstWidth = 0.15;
constexpr double kWidening = 3;
constexpr int kMostScales = 8;
// Of a coarse lattice, before it is worth another scale.
constexpr double kMostCoarseNodes = 0x1p22;

using Samplers = std::vector<std::unique_ptr<Sampler>>;

// The sum of independent fields, each with one variance throughout.
class SumSampler final : public Sampler {
 public:
  SumSampler(Samplers parts, double variance)
      : Sampler(Vector::Constant(parts.front()->size(), std::sqrt(variance))),
        parts_(std::move(parts)) {
    double error = 0;
    for (const auto& part : parts_)
      error += part->error().total() * std::pow(part->deviations()[0], 2);
    set_error({.additive = error / variance});
  }

  Index white_size() const override {
    Index total = 0;
    for (const auto& part : parts_) total += part->white_size();
    return total;
  }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    Matrix sum = Matrix::Zero(size(), white.cols());
    Index first = 0;
    for (const auto& part : parts_) {
      sum += part->Correlate(white.middleRows(first, part->white_size()), context);
      first += part->white_size();
    }
    return sum;
  }

  Method method() const override { return Method::kFft; }

  std::size_t bytes() const override {
    std::size_t total = BytesOf(deviations());
    for (const auto& part : parts_) total += part->bytes();
    return total;
  }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    double most = 0;
    for (const auto& part : parts_)
      most = std::max(most, part->WorkspaceBytes(columns, memory_limit));
    return most;
  }

 private:
  Samplers parts_;
};

// For a kernel that is round in its frame. Returns whether the parts are within `allowed` in all.
bool AddScales(const Points& points, const Lattice& lattice, const KernelEvaluator& kernel,
               double allowed, const Reserver& reserve, const Context& context, Samplers& parts) {
  const LatticeLevels levels = LevelsOf(lattice, kernel);
  const Matrix frame = kernel.ToFrame(points.positions());
  double width = kFirstWidth * (frame.colwise().maxCoeff() - frame.colwise().minCoeff()).norm();
  Stationary rest = Stationary::SmoothPart(kernel, width);
  const auto add = [&](std::unique_ptr<Sampler> part) {
    if (!part) return false;
    allowed -= part->error().total() * std::pow(part->deviations()[0], 2);
    parts.push_back(std::move(part));
    return true;
  };
  const auto interpolate = [&](const Stationary& part, double error, double nodes) {
    return part.at_zero > 0 &&
           add(BuildInterpolatedSampler(frame, part, 0, {error, nodes, reserve}, context));
  };
  const Stationary rough = Stationary::Of(kernel) - rest;
  if (!(rough.at_zero > 0) ||
      !add(BuildLatticeSampler(lattice, levels, rough, {allowed / 2, kMostEmbeddingNodes, reserve},
                               context)))
    return false;
  for (int scale = 1; scale < kMostScales; ++scale) {
    if (interpolate(rest, allowed, kMostCoarseNodes)) return true;
    width *= kWidening;
    const Stationary smoother = Stationary::SmoothPart(kernel, width);
    if (!interpolate(rest - smoother, allowed / 2, kMostEmbeddingNodes)) return false;
    rest = smoother;
  }
  return false;
}

}  // namespace

std::unique_ptr<Sampler> BuildSamplerByScales(const Points& points, const Lattice& lattice,
                                              const Kernel& kernel, double tolerance,
                                              const Reserver& reserve, const Context& context) {
  const double variance = KernelEvaluator(kernel, points).AtZero();
  const std::vector<Kernel> shapes = SplitByShape(kernel, points.dimension(), 1.001);
  const double allowed = tolerance * variance / static_cast<double>(shapes.size());
  Samplers parts;
  for (const Kernel& shape : shapes) {
    const KernelEvaluator evaluator(shape, points);
    auto whole =
        shapes.size() == 1
            ? nullptr
            : BuildLatticeSampler(lattice, LevelsOf(lattice, evaluator), Stationary::Of(evaluator),
                                  {allowed, kCheapEmbeddingNodes, reserve}, context);
    if (whole) {
      parts.push_back(std::move(whole));
    } else if (!AddScales(points, lattice, evaluator, allowed, reserve, context, parts)) {
      return nullptr;
    }
  }
  return std::make_unique<SumSampler>(std::move(parts), variance);
}

}  // namespace hcov

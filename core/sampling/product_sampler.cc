#include "core/sampling/product_sampler.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/memory.h"

// The root of D ⊗ E is the product of the factors' roots. So a draw takes one draw in space for
// each white value of the time factor, and correlates those in time, point by point.

namespace hcov {
namespace {

// The values that a factor works on at once.
constexpr Index kBlockValues = Index{16} << 20;
// Arrays of the size of its result that a factor's sampler holds.
constexpr Index kCopies = 8;
// A factor with less than this share of the additive error is left out of the probes.
constexpr double kNegligibleShare = 1e-6;

Index ValuesPerColumn(const Sampler& factor) {
  return factor.white_size() + kCopies * factor.size();
}

Index BlockWidth(const Sampler& factor) {
  return std::max<Index>(kBlockValues / ValuesPerColumn(factor), 1);
}

double BlockBytes(const Sampler& factor, Index columns, std::size_t memory_limit) {
  const Index width = std::min(columns, BlockWidth(factor));
  return 8 * static_cast<double>(width * ValuesPerColumn(factor)) +
         factor.WorkspaceBytes(width, memory_limit);
}

Vector ProductOf(const Vector& time, const Vector& space) {
  return (space * time.transpose()).reshaped();
}

SamplerError ProductOf(const SamplerError& time, const SamplerError& space) {
  const double relative = time.relative + space.relative + time.relative * space.relative;
  return {relative, time.additive * (1 + space.total()) + space.additive * (1 + time.relative)};
}

// Independent values with given standard deviations.
class Uncorrelated final : public Sampler {
 public:
  explicit Uncorrelated(const Vector& standard_deviations) : Sampler(standard_deviations) {}

  Index white_size() const override { return size(); }
  Matrix Correlate(ConstMatrixRef white, const Context& /*context*/) const override {
    return deviations().asDiagonal() * white;
  }
  Method method() const override { return Method::kDense; }
  std::size_t bytes() const override { return BytesOf(deviations()); }
};

// `white` gives columns of white noise for the space factor: time.white_size() for each draw.
Matrix CorrelateBoth(const Sampler& time, const Sampler& space, Index draws,
                     const std::function<Matrix(Index first, Index count)>& white,
                     const Context& context) {
  const Index points = space.size();
  const Index steps = time.white_size();
  if (steps == 0 || space.white_size() == 0) return Matrix::Zero(points * time.size(), draws);

  // A column for each point of each draw.
  Matrix series = LargeMatrix(steps, points * draws);
  for (Index first = 0; first < steps * draws; first += BlockWidth(space)) {
    const Index count = std::min(BlockWidth(space), steps * draws - first);
    const Matrix fields = space.Correlate(white(first, count), context);
    for (Index done = 0; done < count;) {
      const Index step = (first + done) % steps;
      const Index run = std::min(steps - step, count - done);
      series.block(step, (first + done) / steps * points, run, points) =
          fields.middleCols(done, run).transpose();
      done += run;
    }
  }

  Matrix result = LargeMatrix(points * time.size(), draws);
  for (Index first = 0; first < series.cols(); first += BlockWidth(time)) {
    const Index count = std::min(BlockWidth(time), series.cols() - first);
    const Matrix histories = time.Correlate(series.middleCols(first, count), context);
    for (Index done = 0; done < count;) {
      const Index point = (first + done) % points;
      const Index run = std::min(points - point, count - done);
      Eigen::Map<Matrix> table(result.col((first + done) / points).data(), points, time.size());
      table.middleRows(point, run) = histories.middleCols(done, run).transpose();
      done += run;
    }
  }
  return result;
}

Matrix DrawBoth(const Sampler& time, const Sampler& space, std::uint64_t seed, Stream stream,
                Index first, Index draws, const Context& context) {
  const auto white = [&](Index column, Index count) {
    return WhiteNoise(seed, stream, space.white_size(), first * time.white_size() + column, count);
  };
  return CorrelateBoth(time, space, draws, white, context);
}

class Product final : public Sampler {
 public:
  Product(std::shared_ptr<const Sampler> time, std::shared_ptr<const Sampler> space)
      : Sampler(ProductOf(time->deviations(), space->deviations()),
                ProductOf(time->error(), space->error())),
        time_(std::move(time)),
        space_(std::move(space)) {}

  Index white_size() const override { return time_->white_size() * space_->white_size(); }
  Index white_held() const override { return time_->white_size() * space_->size(); }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    const auto columns = white.reshaped(space_->white_size(), time_->white_size() * white.cols());
    const auto take = [&](Index first, Index count) -> Matrix {
      return columns.middleCols(first, count);
    };
    return CorrelateBoth(*time_, *space_, white.cols(), take, context);
  }

  Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const override {
    return DrawBoth(*time_, *space_, seed, Stream::kField, first, count, context);
  }

  // One factor's error is white along its own axis, and correlated along the other.
  Matrix DrawErrors(Index count, const Context& context) const override {
    const double total = time_->error().additive + space_->error().additive;
    const double in_time = total > 0 ? time_->error().additive / total : 0;
    Matrix errors = Matrix::Zero(size(), count);
    for (Index j = 0; j < count; ++j) {
      if (in_time > kNegligibleShare) {
        errors.col(j) += std::sqrt(in_time) * DrawBoth(Uncorrelated(time_->deviations()), *space_,
                                                       1, Stream::kProbe, j, 1, context);
      }
      if (1 - in_time > kNegligibleShare) {
        errors.col(j) +=
            std::sqrt(1 - in_time) *
            DrawBoth(*time_, Uncorrelated(space_->deviations()), 2, Stream::kProbe, j, 1, context);
      }
    }
    return errors;
  }

  Method method() const override { return space_->method(); }
  std::size_t bytes() const override { return BytesOf(deviations()); }
  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    return std::max(BlockBytes(*space_, columns * time_->white_size(), memory_limit),
                    BlockBytes(*time_, columns * space_->size(), memory_limit));
  }

 private:
  std::shared_ptr<const Sampler> time_;
  std::shared_ptr<const Sampler> space_;
};

}  // namespace

std::unique_ptr<Sampler> ProductSampler(std::shared_ptr<const Sampler> time,
                                        std::shared_ptr<const Sampler> space) {
  return std::make_unique<Product>(std::move(time), std::move(space));
}

}  // namespace hcov

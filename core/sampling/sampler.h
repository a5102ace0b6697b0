#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/method.h"

namespace hcov {

/// How far the covariance of draws is from Q, in parts of the prior variance.
struct SamplerError {
  /// Of the variance of any linear function of a draw, so conditioning leaves it as it is.
  double relative = 0;
  /// Of an entry. It acts like noise on the field, which conditioning can amplify.
  double additive = 0;

  double total() const { return relative + additive; }
};

/// A linear map W with W Wᵀ ≈ Q, which turns white noise into draws from N(0, Q). Immutable; safe
/// to share between threads.
class Sampler {
 public:
  virtual ~Sampler() = default;

  Index size() const { return deviations_.size(); }
  /// The prior standard deviations, which error() is relative to.
  const Vector& deviations() const { return deviations_; }
  const SamplerError& error() const { return error_; }

  /// The columns of W.
  virtual Index white_size() const = 0;
  /// W * white.
  virtual Matrix Correlate(ConstMatrixRef white, const Context& context) const = 0;
  /// Draws number `first` and on. By default, Correlate of WhiteNoise.
  virtual Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const;
  /// The white values that Draw holds at once, for each draw.
  virtual Index white_held() const { return white_size(); }
  /// Draws with the prior's variances, correlated as the additive error is: by default, not at all.
  virtual Matrix DrawErrors(Index count, const Context& context) const;

  virtual Method method() const = 0;
  /// Memory held, less that of an operator that it refers to.
  virtual std::size_t bytes() const = 0;
  /// What Correlate takes for this many columns, besides its operand and result.
  virtual double WorkspaceBytes(Index /*columns*/, std::size_t /*memory_limit*/) const { return 0; }

 protected:
  explicit Sampler(Vector deviations, const SamplerError& error = {})
      : deviations_(std::move(deviations)), error_(error) {}

  void set_error(const SamplerError& error) { error_ = error; }

 private:
  Vector deviations_;
  SamplerError error_;
};

/// Sources of white noise that are independent of each other under one seed.
enum class Stream : std::uint8_t { kField, kMeasurement, kProbe };

/// Standard normal values. Each depends on the seed, the stream, its row and its column (counted
/// from `first`) and on nothing else.
Matrix WhiteNoise(std::uint64_t seed, Stream stream, Index rows, Index first, Index count);

/// Seeded draws from N(0, diag(factors) Q diag(factors)).
struct RandomField {
  std::shared_ptr<const Sampler> sampler;
  Vector factors;

  /// Draws number `first` and on, in one block.
  Matrix Draw(std::uint64_t seed, Index first, Index count, const Context& context) const;
  /// How many of `count` draws to make at once.
  Index BlockWidth(Index count, std::size_t memory_limit) const;
  /// The peak memory of one such block.
  double BlockBytes(Index count, std::size_t memory_limit) const;

  /// The first `count` draws, a column each. `finish` gets each block in place, with the number of
  /// its first draw.
  using Finisher = std::function<void(Index first, MatrixRef block, const Context& quiet)>;
  Matrix DrawAll(std::uint64_t seed, Index count, const Finisher& finish,
                 const Context& context) const;
};

/// For each point, a row of `points`, the one that stands for all that coincide with it. `axes`
/// is as in ClusterTree.
Indices Representatives(const Matrix& points, const Context& context, int axes = 0);

}  // namespace hcov

#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/base/resources.h"
#include "core/geometry/lattice.h"
#include "core/operator/circulant.h"
#include "core/operator/fft.h"
#include "core/sampling/sampler.h"
#include "core/sampling/stationary.h"

namespace hcov {

/// What an embedding may cost, and how far its entries may be from the kernel's.
struct EmbeddingLimits {
  double error = 0;
  double nodes = 0;
  const Reserver& reserve;
};

/// A stationary field on a lattice, as a corner of a periodic one, whose covariance the FFT
/// diagonalizes.
class Embedding {
 public:
  /// Lengthens the period until the negative eigenvalues, which it drops, are within the limit;
  /// nothing if that takes too many nodes. `steps` has a row per axis of `nodes`, in the frame.
  static std::optional<Embedding> Find(const Circulant::Shape& nodes, const Matrix& steps,
                                       const Stationary& kernel, const EmbeddingLimits& limits,
                                       const Context& context);

  const Circulant::Shape& period() const { return period_; }
  Index size() const { return period_[0] * period_[1] * period_[2]; }
  /// The largest in an entry of the covariance.
  double error() const { return error_; }

  /// Turns the first size() rows of each column into a periodic field, x fastest, and hands that
  /// to `use`, from many threads.
  void Correlate(ConstMatrixRef white,
                 const std::function<void(Index column, const Vector& field)>& use,
                 const Context& context) const;

  std::size_t bytes() const { return root_.bytes(); }
  double WorkspaceBytes(Index columns) const;

 private:
  Embedding(const Circulant::Shape& period, const Matrix& steps, const Stationary& kernel,
            const Context& context);

  Circulant::Shape period_;
  Circulant root_;
  double error_;
};

/// For points on a lattice, whose `levels` are in the kernel's frame. Null if no embedding is
/// within the limits. The shortest period is tried whatever its nodes, and none of more than 8
/// times as many.
std::unique_ptr<Sampler> BuildLatticeSampler(const Lattice& lattice, const LatticeLevels& levels,
                                             const Stationary& kernel,
                                             const EmbeddingLimits& limits, const Context& context);

/// An embedding of so many nodes takes a fraction of a second.
inline constexpr double kCheapEmbeddingNodes = 0x1p23;
/// Beyond this many nodes, only a lattice's shortest period is tried.
inline constexpr double kMostEmbeddingNodes = 0x1p26;

}  // namespace hcov

#include "core/sampling/square_root.h"

#include <cmath>
#include <functional>

#include "core/base/error.h"
#include "core/sampling/inverse_root.h"
#include "core/solver/inverse.h"
#include "core/solver/inverse_cholesky.h"
#include "core/solver/skeleton/skeleton.h"

// For any invertible U and white z, A U (Uᵀ A U)^(−1/2) z has the covariance A. With M = U Uᵀ close
// to A⁻¹ a short polynomial p gives the root, and the draw is A p(M A) U z. A is the kernel on the
// distinct points plus a small nugget, which keeps it definite however smooth the kernel is.

namespace hcov {
namespace {

// Shares of the tolerance.
constexpr double kNuggetShare = 0.05;
constexpr double kPolynomialShare = 0.2;
// The operator's error is measured in a typical row.
constexpr double kWorstToTypical = 2;
// Lanczos steps, beyond which a factorization is cheaper than the polynomial, and beyond which
// draws would take too long.
constexpr int kMostStepsWithSparseFactor = 120;
constexpr int kMostSteps = 1500;
constexpr double kFactorQuality = 1e-3;

// M, and its factor U.
struct FactoredInverse {
  std::shared_ptr<const Preconditioner> inverse;
  std::function<Matrix(ConstMatrixRef, const Context&)> factor;
};

class SquareRootSampler final : public Sampler {
 public:
  SquareRootSampler(std::shared_ptr<const KernelEntries> entries, Pinning pinning,
                    std::shared_ptr<const Covariance> covariance, double tolerance,
                    const Context& context)
      : Sampler(Vector::Constant(entries->size(), std::sqrt(pinning.variance()))),
        covariance_(std::move(covariance)),
        pinning_(std::move(pinning)),
        representatives_(
            Representatives(entries->frame_points(), context, entries->evaluator().dimension())),
        tolerance_(tolerance),
        nugget_(kNuggetShare * tolerance * pinning_.variance()),
        system_{std::move(entries), Vector(size()), Vector(size())} {
    // Copies stand apart in A, and take their values at the end.
    for (Index i = 0; i < size(); ++i) {
      const bool counts = representatives_[i] == i;
      system_.factors[i] = counts ? 1 : 0;
      system_.noise[i] = counts ? nugget_ : pinning_.variance();
    }
  }

  // These two return false if the preconditioner is too weak.
  bool UseSparseFactor(int most_steps, const Context& context) {
    const std::shared_ptr<const SparseInverse> sparse =
        BuildInverseCholesky(system_, context, std::bind_front(&Pinning::AddBlock, &pinning_));
    return Use({sparse, std::bind_front(&SparseInverse::ApplyFactor, sparse)}, most_steps, context);
  }

  bool UseFactorization(const Context& context) {
    const double smallest = nugget_ + system_.kernel->evaluator().nugget();
    const std::shared_ptr<const Factorization> skeletons = FactorSkeletons(
        system_, {.quality = kFactorQuality, .typical_eigenvalue = smallest}, context);
    return skeletons->is_definite() &&
           Use({skeletons, std::bind_front(&Factorization::Backward, skeletons)}, kMostSteps,
               context);
  }

  Index white_size() const override { return size(); }

  Matrix Correlate(ConstMatrixRef white, const Context& context) const override {
    const Matrix weights =
        root_->Apply(Maps(preconditioner_, context), preconditioner_.factor(white, context));
    return Multiply(weights, context)(representatives_, Eigen::all);
  }

  Method method() const override { return covariance_->method(); }
  std::size_t bytes() const override {
    return preconditioner_.inverse->bytes() + pinning_.bytes() + system_.kernel->bytes() +
           4 * BytesOf(deviations());
  }
  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    return covariance_->WorkspaceBytes(columns, memory_limit);
  }

 private:
  // A x.
  Matrix Multiply(ConstMatrixRef x, const Context& context) const {
    const Matrix distinct = system_.factors.asDiagonal() * x;
    Matrix y = covariance_->Apply(distinct, context);
    pinning_.AddProduct(distinct, y);
    y = system_.factors.asDiagonal() * y + system_.noise.asDiagonal() * x;
    return y;
  }

  PreconditionedSystem Maps(const FactoredInverse& preconditioner, const Context& context) const {
    return {[&](ConstMatrixRef x) { return Multiply(x, context); },
            [&](ConstMatrixRef b) { return preconditioner.inverse->Solve(b, context); }};
  }

  bool Use(FactoredInverse preconditioner, int most_steps, const Context& context) {
    const Context quiet = {.is_cancelled = context.is_cancelled,
                           .memory_limit = context.memory_limit};
    const Matrix start = preconditioner.factor(WhiteNoise(0, Stream::kProbe, size(), 0, 1), quiet);
    std::optional<InverseRoot> root = InverseRoot::Fit(
        Maps(preconditioner, quiet), start, kPolynomialShare * tolerance_, most_steps, context);
    if (!root) return false;
    set_error({.relative = root->error(),
               .additive = (nugget_ + kWorstToTypical * covariance_->accuracy().absolute) /
                           pinning_.variance()});
    root_ = std::make_unique<InverseRoot>(std::move(*root));
    preconditioner_ = std::move(preconditioner);
    return true;
  }

  std::shared_ptr<const Covariance> covariance_;
  Pinning pinning_;
  Indices representatives_;
  double tolerance_;
  double nugget_;
  KernelSystem system_;
  FactoredInverse preconditioner_;
  std::unique_ptr<const InverseRoot> root_;
};

}  // namespace

std::unique_ptr<Sampler> BuildSquareRootSampler(std::shared_ptr<const KernelEntries> entries,
                                                const Pinning& pinning,
                                                std::shared_ptr<const Covariance> covariance,
                                                double tolerance, const Reserver& reserve,
                                                const Context& context) {
  const Index size = entries->size();
  const int dimension = entries->evaluator().dimension();
  const double vectors =
      8 * 16 * static_cast<double>(size) + covariance->WorkspaceBytes(1, context.memory_limit);
  auto room = reserve(vectors + InverseBytes(Inverse::kInverseCholesky, size, dimension));
  auto sampler = std::make_unique<SquareRootSampler>(std::move(entries), pinning,
                                                     std::move(covariance), tolerance, context);
  const bool can_factor = pinning.empty() && dimension <= 3;
  if (sampler->UseSparseFactor(can_factor ? kMostStepsWithSparseFactor : kMostSteps, context)) {
    return sampler;
  }
  if (can_factor) {
    room.reset();
    room = reserve(vectors + InverseBytes(Inverse::kStrongSkeleton, size, dimension));
    if (sampler->UseFactorization(context)) return sampler;
  }
  Fail(ErrorCode::kNumerical,
       "the covariance is too nearly singular on these points for draws to a tolerance of {:g}; "
       "loosen it, or add a nugget to the kernel",
       tolerance);
}

}  // namespace hcov

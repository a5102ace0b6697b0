#include "core/eigenmodes/find.h"

#include <algorithm>
#include <cmath>
#include <optional>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/eigenmodes/lanczos.h"
#include "core/eigenmodes/residuals.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// More than the three copies of an eigenvalue that the symmetry of a cube makes.
constexpr Index kNarrowestBlock = 4;
// Under a nearly flat spectrum any vector has a small residual, and outliers show only later.
constexpr int kFewestSteps = 4;
constexpr int kMostRestarts = 500;
// The iteration's share of the tolerance. The rest is the operator's.
constexpr double kIterationShare = 0.4;
// A sample of rows can be kinder than the whole.
constexpr double kEstimateMargin = 1.5;
constexpr double kRounding = 1e-15;
// Symmetry often makes the largest entry of a mode tie with its opposite, but hardly ever puts one
// at this share of the largest.
constexpr double kSignShare = 0.6;

// Narrow blocks need the fewest vectors, and wide ones cost the least for each: in the products,
// except by FFT, and in the orthogonalization. A count of 0 is not known yet.
Index BlockWidth(Method method, Index count) {
  const bool fft = method == Method::kFft;
  if (count == 0) return fft ? 8 : 16;
  if (count >= 400) return 32;
  if (count >= 160) return 16;
  return fft && count < 24 ? kNarrowestBlock : 8;
}

Index Capacity(Index count, Index width) { return 2 * count + 8 * std::max<Index>(width, 8); }

bool SuitsDense(Index size, Index capacity) {
  return size <= kLargestDenseModes || 3 * capacity > 2 * size;
}

// The matrix, a factor of M, and LAPACK's workspace.
double DenseBytes(Index size) { return 8 * 5 * std::pow(static_cast<double>(size), 2); }

// The basis, the modes, a few blocks, and the projected problem.
double KrylovBytes(Index size, Index count, Index width) {
  const Index capacity = Capacity(count, width);
  return 8 * static_cast<double>(size) * static_cast<double>(capacity + count + 4 * width) +
         DenseBytes(capacity);
}

// Blocks of `width` vectors find at most so many copies of an eigenvalue. This looks for a full set
// of values that their residuals cannot tell apart, and that stands clear of the last one wanted.
bool MayHideCopies(const RitzPairs& pairs, Index count, Index width, double allowed) {
  for (Index first = 0; first + width < count; ++first) {
    const double bottom = pairs.values[first + width - 1];
    const double spread = pairs.values[first] - bottom;
    const double blur =
        20 * pairs.residuals.segment(first, width).maxCoeff() + 1e-12 * pairs.values[0];
    const double clearance = bottom - pairs.values[count - 1];
    if (spread <= blur && clearance > std::max(spread, allowed)) return true;
  }
  return false;
}

// Works on Q M over its trace, so that no square leaves the range of doubles.
class ModeFinder {
 public:
  ModeFinder(const Covariance& covariance, const SparseMatrix* mass,
             const EigenmodeOptions& options, const Context& context,
             const std::function<void(Index, double)>& reserve)
      : covariance_(covariance),
        mass_(mass, covariance.size()),
        options_(options),
        context_(context),
        reserve_(reserve),
        trace_(mass_.TraceWith(covariance.exact(), context)),
        scale_(trace_ > 0 ? trace_ : 1),
        width_(BlockWidth(covariance.method(), options.count)),
        room_for_(options.count > 0 ? options.count : 2 * width_) {
    if (!std::isfinite(trace_)) {
      Fail(ErrorCode::kNumerical,
           "the total variance overflows; rescale the kernel or the weights");
    }
  }

  Eigenmodes Find() {
    std::optional<Eigenmodes> found;
    while (!found) found = IsDenseBetter() ? Decompose() : Iterate();
    found->values = scale_ * found->values.cwiseMax(0);
    found->total_variance = trace_;
    FixSigns(found->modes);
    const double largest = found->values[0] > 0 ? found->values[0] : 1;
    const Vector measured = MeasureResiduals(covariance_.exact(), mass_, *found, largest, context_);
    found->residuals = measured.cwiseMax(found->residuals * (scale_ / largest));
    // There is an eigenvalue within each residual.
    found->error_estimate = kEstimateMargin * found->residuals.maxCoeff();
    return *std::move(found);
  }

 private:
  bool IsDenseBetter() const { return SuitsDense(mass_.size(), Capacity(room_for_, width_)); }

  void Reserve(double bytes) const {
    if (reserve_) reserve_(std::min(room_for_, mass_.size()), bytes);
  }

  void ReserveForIteration(double extra_bytes) const {
    Reserve(KrylovBytes(mass_.size(), room_for_, width_) + extra_bytes +
            covariance_.WorkspaceBytes(width_, context_.memory_limit));
  }

  // How many of these descending values are wanted; nothing if they are too few.
  std::optional<Index> Wanted(const Vector& values) const {
    if (options_.count > 0) return options_.count;
    double missing = (options_.energy - 1e-12) * trace_ / scale_;
    for (Index i = 0; i < values.size(); ++i) {
      missing -= values[i];
      if (missing <= 0) return i + 1;
    }
    return std::nullopt;
  }

  // Only an explicit matrix can be indefinite by more than the error of its format.
  void RequireSemidefinite(const Vector& values) const {
    if (covariance_.method() != Method::kDense) return;
    const double lowest = values[values.size() - 1];
    RequireIn("covariance", lowest >= -std::max(options_.tolerance, 1e-6) * std::abs(values[0]),
              "it has an eigenvalue of {:.3g} or less; modes need a positive "
              "semidefinite matrix",
              lowest * scale_);
  }

  // With M = L Lᵀ, φ = L⁻ᵀ y for the eigenvectors y of Lᵀ Q L.
  Eigenmodes Decompose() const {
    Reserve(DenseBytes(mass_.size()));
    context_.Report("finding modes", 0);
    Matrix matrix = covariance_.exact().Whole(context_);
    matrix /= scale_;
    Matrix lower;
    if (mass_.matrix() != nullptr) {
      lower = *mass_.matrix();
      const bool definite = FactorCholesky(lower, context_);
      RequireIn("mass", definite, "it is singular or nearly so; it must be positive definite");
      lower.triangularView<Eigen::StrictlyUpper>().setZero();
      matrix = MultiplyDense(matrix, lower, context_).transpose();
      matrix = MultiplyDense(matrix, lower, context_);
    }
    const Vector values = DecomposeSymmetric(matrix, context_).reverse();
    RequireSemidefinite(values);
    const Index count = Wanted(values).value_or(values.size());
    Matrix modes = matrix.rightCols(count).rowwise().reverse();
    if (lower.size() > 0) SolveLower(lower, Transpose::kYes, modes, context_);
    return {
        .values = values.head(count), .modes = std::move(modes), .residuals = Vector::Zero(count)};
  }

  // Steps until another look at the projected problem is worth its cost.
  void Advance(BlockLanczos& lanczos, Index least_size, double progress) const {
    const Index start = lanczos.size();
    const auto is_due = [&] {
      const Index size = lanczos.size();
      return size >= least_size && (size - start) * mass_.size() >= 4 * size * size;
    };
    do {
      context_.Report("finding modes", progress);
      lanczos.Step();
    } while (!lanczos.is_full() && !is_due());
  }

  // Returns nothing if it has changed the plan: to wider blocks, or to more than suits iteration.
  std::optional<Eigenmodes> Iterate() {
    ReserveForIteration(0);
    BlockLanczos lanczos(covariance_, mass_, scale_, width_, Capacity(room_for_, width_), context_);
    double progress = 0;
    for (int restarts = 0;;) {
      Advance(lanczos, std::max(options_.count + width_, kFewestSteps * width_), progress);
      const RitzPairs pairs = lanczos.Solve();
      RequireSemidefinite(pairs.values);
      const std::optional<Index> wanted = Wanted(pairs.values);
      const Index count = wanted.value_or(lanczos.size());
      const double allowed =
          std::max(kIterationShare * options_.tolerance, kRounding) * std::abs(pairs.values[0]);
      const Index done = (pairs.residuals.head(count).array() <= allowed).count();
      progress = static_cast<double>(done) / static_cast<double>(count);
      if (wanted && count <= room_for_ && (done == count || restarts >= kMostRestarts)) {
        if (MayHideCopies(pairs, count, width_, allowed)) break;
        return Eigenmodes{.values = pairs.values.head(count),
                          .modes = lanczos.Vectors(pairs, count),
                          .residuals = pairs.residuals.head(count),
                          .converged = done == count};
      }
      if (!lanczos.is_full()) continue;
      if (count <= room_for_) {
        lanczos.Restart(pairs, count + (lanczos.size() - count) / 3);
        ++restarts;
        continue;
      }
      room_for_ += room_for_ / 2;
      if (IsDenseBetter()) return std::nullopt;
      // Growing may copy the basis.
      ReserveForIteration(8 * static_cast<double>(mass_.size() * lanczos.capacity()));
      lanczos.Grow(Capacity(room_for_, width_));
    }
    width_ *= 2;
    return std::nullopt;
  }

  const Covariance& covariance_;
  const Mass mass_;
  const EigenmodeOptions& options_;
  const Context& context_;
  const std::function<void(Index, double)>& reserve_;
  double trace_;
  double scale_;
  Index width_;
  Index room_for_;  ///< The number of modes that the basis is sized for.
};

}  // namespace

void FixSigns(Matrix& modes) {
  ParallelFor(modes.cols(), [&](Index j) {
    auto mode = modes.col(j);
    const double threshold = kSignShare * mode.cwiseAbs().maxCoeff();
    const auto lead = std::find_if(mode.begin(), mode.end(),
                                   [&](double value) { return std::abs(value) >= threshold; });
    if (lead != mode.end() && *lead < 0) mode = -mode;
  });
}

void CheckEigenmodeOptions(const EigenmodeOptions& options, Index size) {
  CheckTolerance(options.tolerance);
  if (options.energy == 0) {
    RequireIn("count", options.count >= 1 && options.count <= size,
              "{} modes; it must be from 1 to the number of unknowns, {}", options.count, size);
    return;
  }
  RequireIn("count", options.count == 0, "{} with energy {}; give only one of them", options.count,
            options.energy);
  RequireIn("energy", options.energy > 0 && options.energy <= 1,
            "{}; it must be above 0 and at most 1", options.energy);
}

double EigenmodeBytes(Index size, Index count) {
  return SuitsDense(size, Capacity(count, kNarrowestBlock))
             ? DenseBytes(size)
             : KrylovBytes(size, count, kNarrowestBlock);
}

Eigenmodes FindEigenmodes(const Covariance& covariance, const SparseMatrix* mass,
                          const EigenmodeOptions& options, const Context& context,
                          const std::function<void(Index, double)>& reserve) {
  CheckEigenmodeOptions(options, covariance.size());
  return ModeFinder(covariance, mass, options, context, reserve).Find();
}

}  // namespace hcov

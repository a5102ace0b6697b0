#include "core/eigenmodes/product.h"

#include <algorithm>
#include <cmath>
#include <queue>
#include <tuple>
#include <vector>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// A factor that is not decomposed whole starts with so many modes.
constexpr Index kFirstCount = 32;
constexpr Index kGrowth = 3;

// The modes of a factor that have been found so far.
class KnownModes {
 public:
  // No more than `most` can ever be wanted.
  KnownModes(const ModeFactor& factor, Index most)
      : factor_(factor),
        most_(std::min(most, factor.size)),
        modes_(factor.find(factor.size <= kLargestDenseModes ? factor.size
                                                             : std::min(kFirstCount, most_))) {}

  const Eigenmodes* operator->() const { return modes_.get(); }
  Index count() const { return modes_->values.size(); }
  bool NeedsMoreAfter(Index mode) const { return mode + 1 == count() && count() < most_; }
  void Grow() { modes_ = factor_.find(std::min(kGrowth * count(), most_)); }

 private:
  const ModeFactor& factor_;
  Index most_;
  std::shared_ptr<const Eigenmodes> modes_;
};

struct Pair {
  double value;
  Index time;
  Index space;

  bool operator<(const Pair& other) const {
    return std::tuple(value, other.time, other.space) < std::tuple(other.value, time, space);
  }
};

// Merges the rows of the table of products, largest first. Returns the factor whose known modes ran
// out before `pairs` was complete, if one did.
KnownModes* ChoosePairs(KnownModes& time, KnownModes& space, const EigenmodeOptions& options,
                        std::vector<Pair>& pairs) {
  pairs.clear();
  std::priority_queue<Pair> frontier;
  const auto offer = [&](Index t, Index p) {
    if (t == time.count() || p == space.count()) return;
    frontier.push({time->values[t] * space->values[p], t, p});
  };
  offer(0, 0);
  double missing = (options.energy - 1e-12) * time->total_variance * space->total_variance;
  while (!frontier.empty()) {
    const Pair pair = pairs.emplace_back(frontier.top());
    frontier.pop();
    missing -= pair.value;
    if (options.count > 0 ? std::ssize(pairs) == options.count : missing <= 0) break;
    if (time.NeedsMoreAfter(pair.time)) return &time;
    if (space.NeedsMoreAfter(pair.space)) return &space;
    offer(pair.time, pair.space + 1);
    if (pair.space == 0) offer(pair.time + 1, 0);
  }
  return nullptr;
}

double ShareOfLargest(const Vector& values, Index mode) {
  return values[0] > 0 ? values[mode] / values[0] : 0;
}

}  // namespace

Eigenmodes MultiplyEigenmodes(const ModeFactor& time_factor, const ModeFactor& space_factor,
                              double variance, double mass, const EigenmodeOptions& options,
                              const std::function<void(Index, double)>& reserve) {
  const Index size = time_factor.size * space_factor.size;
  const auto reserve_for = [&](Index count) {
    reserve(count, 8 * static_cast<double>(size) * static_cast<double>(count));
  };
  reserve_for(std::max<Index>(options.count, 1));
  KnownModes time(time_factor, options.count > 0 ? options.count : size);
  KnownModes space(space_factor, options.count > 0 ? options.count : size);
  std::vector<Pair> pairs;
  for (bool complete = false; !complete;) {
    KnownModes* exhausted = ChoosePairs(time, space, options, pairs);
    if (options.count == 0) reserve_for(std::ssize(pairs));
    complete = exhausted == nullptr;
    if (!complete) exhausted->Grow();
  }

  const Index count = std::ssize(pairs);
  Eigenmodes found = {
      .values = Vector(count),
      .modes = LargeMatrix(size, count),
      .residuals = Vector(count),
      .total_variance = variance * mass * time->total_variance * space->total_variance,
      .converged = time->converged && space->converged};
  if (!std::isfinite(found.total_variance)) {
    Fail(ErrorCode::kNumerical, "the total variance overflows; rescale the kernel or the weights");
  }
  ParallelFor(count, [&](Index j) {
    const auto [value, t, p] = pairs[j];
    found.values[j] = variance * mass * value;
    Eigen::Map<Matrix>(found.modes.col(j).data(), space_factor.size, time_factor.size).noalias() =
        space->modes.col(p) * (time->modes.col(t).transpose() / std::sqrt(mass));
    // With residuals e and f, that of the product is μ e ⊗ ψ + λ φ ⊗ f + e ⊗ f.
    found.residuals[j] = time->residuals[t] * ShareOfLargest(space->values, p) +
                         space->residuals[p] * ShareOfLargest(time->values, t) +
                         time->residuals[t] * space->residuals[p];
  });
  FixSigns(found.modes);
  found.error_estimate = time->error_estimate + space->error_estimate;
  return found;
}

}  // namespace hcov

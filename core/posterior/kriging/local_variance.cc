#include "core/posterior/kriging/local_variance.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/posterior/errors/variance_error.h"
#include "core/posterior/kriging/local_sweep.h"

namespace hcov {
namespace {

constexpr Index kPilotTiles = 12;
constexpr Index kFirstCount = 200;
// How many times its estimate an excess may be, unless the checks show worse.
constexpr double kMargin = 4;
// Of the error that a variance is allowed.
constexpr double kExcessShare = 0.85;
constexpr int kMostRounds = 4;
constexpr Index kChecks = 12;
// Targets that no tile could settle are solved for one by one, if they are few.
constexpr Index kMostSolved = 120;
// The residual that a round of a check leaves, and the share of the allowed error that ends them.
constexpr double kCheckResidual = 0.03;
constexpr double kCheckShare = 0.1;

class Local {
 public:
  Local(const KrigingProblem& problem, const SiteSystem& system, const SparseInverse& inverse,
        const SolvePlan& plan, double tolerance, const Context& context)
      : problem_(problem),
        system_(system),
        tolerance_(tolerance),
        context_(context),
        has_prior_variance_(problem.has_prior_variance()),
        sweep_(problem, system, inverse, plan.typical_eigenvalue, context),
        at_zero_(sweep_.entries().exact().evaluator.AtZero()) {}

  std::optional<PosteriorVariance> Run(const Indices& targets, double most_flops) {
    std::vector<Indices> tiles = sweep_.Tiles(targets, context_);
    aims_.most_flops = 4 * most_flops / static_cast<double>(targets.size());
    if (Pilot(tiles, std::ssize(targets)) > most_flops) return std::nullopt;
    for (int round = 0; round < kMostRounds; ++round) {
      if (!tiles.empty()) sweep_.Run(tiles, aims_, context_);
      NoteLargest(targets);
      Indices left = Unsettled(targets);
      if (std::ssize(left) <= kMostSolved && solved_.empty()) {
        Calibrate(targets);
        left = Unsettled(targets);
      }
      if (left.empty() || (round > 0 && std::ssize(left) <= kMostSolved)) {
        Solve(left);
        return Conclude(targets);
      }
      tiles = sweep_.Tiles(left, context_);
      aims_.typical = std::min(aims_.typical / 3, SmallAim(left));
    }
    return std::nullopt;
  }

 private:
  struct Solved {
    double variance = 0;
    double error = 0;
  };

  double Prior(Index target, double largest = 0) const {
    const double prior = std::pow(problem_.TargetScale(target), 2) * at_zero_;
    return has_prior_variance_ && prior > 0 ? prior : std::max(largest_, largest);
  }
  double Variance(Index t) const { return sweep_.bounds[t] - sweep_.excesses[t]; }
  double Error(Index t) const { return margin_ * sweep_.excesses[t] + sweep_.drift_errors[t]; }
  double Allowed(Index t) const { return AllowedVarianceError(Prior(t), Variance(t), tolerance_); }
  bool IsSettled(Index t) const { return std::isfinite(Error(t)) && Error(t) <= Allowed(t); }

  void NoteLargest(const Indices& targets) {
    for (const Index t : targets) largest_ = std::max(largest_, sweep_.bounds[t] - Error(t));
  }

  Indices Unsettled(Indices targets) const {
    std::erase_if(targets, [&](Index t) { return IsSettled(t) || solved_.contains(t); });
    return targets;
  }

  // An excess that nearly all of the targets may keep, before their scale.
  double SmallAim(const Indices& targets) const {
    std::vector<double> aims;
    for (const Index t : targets) {
      const double scale = problem_.TargetScale(t);
      if (scale > 0 && std::isfinite(Error(t)))
        aims.push_back(Allowed(t) / (margin_ * scale * scale));
    }
    if (aims.empty()) return 0;
    const auto low = aims.begin() + std::ssize(aims) / 100;
    std::ranges::nth_element(aims, low);
    return *low;
  }

  // Takes some of the tiles and runs them. Returns what the rest would take.
  double Pilot(std::vector<Indices>& tiles, Index all) {
    Random random(12);
    std::vector<Indices> some;
    Indices targets;
    for (const Index i : SpreadSample(std::ssize(tiles), kPilotTiles, random)) {
      targets.insert(targets.end(), tiles[i].begin(), tiles[i].end());
      some.push_back(std::exchange(tiles[i], {}));
    }
    std::erase_if(tiles, [](const Indices& tile) { return tile.empty(); });
    const LocalSweep::Effort effort = sweep_.Run(some, aims_, context_);
    NoteLargest(targets);
    aims_.first_count = effort.usual_count;
    const double times = static_cast<double>(all) / static_cast<double>(targets.size());
    if (times * static_cast<double>(Unsettled(targets).size()) > kMostSolved) {
      return HUGE_VAL;
    }
    aims_.typical = SmallAim(targets);
    // The other tiles do not begin as far below their need.
    return 0.7 * (times - 1) * effort.flops;
  }

  // The probes have the covariance of the preconditioner, which is only near that of the inverse.
  // Exact answers show by how much they understate an excess.
  void Calibrate(const Indices& targets) {
    const Index count = std::ssize(targets);
    Vector variances(count);
    Vector priors(count);
    Vector shares(count);
    for (Index i = 0; i < count; ++i) {
      const Index t = targets[i];
      const bool counts = IsSettled(t) && !solved_.contains(t) && Allowed(t) > 0;
      priors[i] = Prior(t);
      variances[i] = counts ? Variance(t) : priors[i];
      shares[i] = counts ? Error(t) / Allowed(t) : 0;
    }
    Indices checked = ChooseVariancesToCheck(variances, priors, Vector::Zero(count), kChecks / 2);
    Random random(14);
    const Indices telling =
        WeightedSample(shares.cwiseAbs2(), kChecks - std::ssize(checked), random);
    checked.insert(checked.end(), telling.begin(), telling.end());
    for (Index& i : checked) i = targets[i];
    std::ranges::sort(checked);
    checked.erase(std::unique(checked.begin(), checked.end()), checked.end());
    checked.erase(
        std::remove_if(checked.begin(), checked.end(), [&](Index t) { return !IsSettled(t); }),
        checked.end());
    Solve(checked);
    double found = 0;
    double estimated = 0;
    for (const Index t : checked) {
      const auto [variance, error] = solved_.at(t);
      const double excess = std::abs(sweep_.bounds[t] - variance) - error - sweep_.drift_errors[t];
      if (excess < 0.02 * Allowed(t)) continue;
      found += excess / Allowed(t);
      estimated += sweep_.excesses[t] / Allowed(t);
      margin_ = std::max(margin_, 1.3 * excess / sweep_.excesses[t]);
    }
    // So many checks agree with their estimates to about a tenth.
    if (found > 1.3 * estimated) margin_ = std::max(margin_, kMargin * found / estimated);
  }

  void Solve(const Indices& targets) {
    for (std::size_t first = 0; first < targets.size(); first += kChecks) {
      context_.Report("checking", static_cast<double>(first) / static_cast<double>(targets.size()));
      const IndexSpan block =
          IndexSpan(targets).subspan(first, std::min<std::size_t>(kChecks, targets.size() - first));
      SolveBlock({block.begin(), block.end()});
    }
  }

  // Unbiased weights λ have the variance k − 2 cᵀλ + λᵀAλ. A step δ for the residual r takes δᵀr
  // from that, which is, nearly, the error before it.
  void SolveBlock(const Indices& targets) {
    Matrix c = sweep_.entries().Rows(targets).transpose();
    for (Index j = 0; j < c.cols(); ++j) c.col(j) *= problem_.TargetScale(targets[j]);
    Matrix weights = sweep_.Weights(targets, aims_.first_count, context_);
    Matrix product = system_.Multiply(weights, context_);
    const auto round = [&](double /*aim*/) {
      const SiteSystem::Iterated step = system_.Iterate(c - product, kCheckResidual, context_);
      weights += step.solution.weights;
      product += step.product;
      double worst = 0;
      for (Index j = 0; j < c.cols(); ++j) {
        const Index t = targets[j];
        const auto& [variance, error] =
            solved_[t] = {std::pow(problem_.TargetScale(t), 2) * at_zero_ +
                              weights.col(j).dot(product.col(j) - 2 * c.col(j)),
                          std::abs(step.solution.weights.col(j).dot(step.product.col(j)))};
        worst =
            std::max(worst, error / AllowedVarianceError(Prior(t, variance), variance, tolerance_));
      }
      return Attempt{worst};
    };
    Refine({.goal = kCheckShare, .most_attempts = 12}, round);
    const Vector of_operator = system_.ErrorsOfForms(weights, product, context_);
    for (Index j = 0; j < c.cols(); ++j) solved_[targets[j]].error += of_operator[j];
  }

  std::optional<PosteriorVariance> Conclude(const Indices& targets) {
    for (const auto& [target, solved] : solved_) largest_ = std::max(largest_, solved.variance);
    Vector variances = Vector::Zero(problem_.targets->size());
    Vector priors = Vector::Ones(variances.size());
    VarianceError error;
    for (const Index t : targets) {
      const auto found = solved_.find(t);
      const Solved best = found != solved_.end() ? found->second : Solved{Variance(t), Error(t)};
      variances[t] = best.variance;
      priors[t] = Prior(t);
      error.Add(best.error, priors[t], best.variance);
    }
    if (!variances.allFinite() || error.At(tolerance_) > tolerance_) return std::nullopt;
    ClipVariances(variances, priors, "target", error);
    return PosteriorVariance{std::move(variances), error.least_tolerance, error.of_prior};
  }

  const KrigingProblem& problem_;
  const SiteSystem& system_;
  const double tolerance_;
  const Context& context_;
  const bool has_prior_variance_;
  LocalSweep sweep_;
  const double at_zero_;
  double margin_ = kMargin;
  double largest_ = 0;  // Of the variances seen, to stand in where there is no prior variance.
  LocalSweep::Aims aims_ = {.excess =
                                [this](Index t, double variance, double largest) {
                                  return kExcessShare / margin_ *
                                         AllowedVarianceError(Prior(t, largest), variance,
                                                              tolerance_);
                                },
                            .first_count = kFirstCount};
  std::map<Index, Solved> solved_;
};

}  // namespace

std::optional<PosteriorVariance> LocalVariance(const KrigingProblem& problem,
                                               const SiteSystem& system,
                                               const SparseInverse& inverse, const SolvePlan& plan,
                                               const KnownTargets& known, double tolerance,
                                               double most_flops, const Context& context) {
  Indices targets = AllIndices(problem.targets->size());
  for (const Index target : known.targets) targets[target] = -1;
  std::erase(targets, -1);
  return Local(problem, system, inverse, plan, tolerance, context).Run(targets, most_flops);
}

}  // namespace hcov

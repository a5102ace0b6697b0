#include "core/inference/kriging/variance.h"

#include <algorithm>
#include <cmath>

#include "core/base/random.h"
#include "core/inference/kriging/shared_drift.h"

namespace hcov {
namespace {

// The promise covers the worst target, which a sample seldom holds.
constexpr double kWorstToSampled = 12;
constexpr double kWorstToRms = 6;
// Shares of the tolerance.
constexpr double kFormsShare = 0.25;
constexpr double kDriftShare = 0.1;
constexpr Index kSpreadSamples = 18;

// Targets from all over, and the outermost, where a variance is apt to be largest.
Indices ChooseSamples(const Points& targets) {
  Random random(11);
  Indices chosen = SpreadSample(targets.size(), kSpreadSamples, random);
  for (Index a = 0; a < std::min<Index>(targets.positions().cols(), 3); ++a) {
    targets.positions().col(a).minCoeff(&chosen.emplace_back());
    targets.positions().col(a).maxCoeff(&chosen.emplace_back());
  }
  std::sort(chosen.begin(), chosen.end());
  chosen.erase(std::unique(chosen.begin(), chosen.end()), chosen.end());
  return chosen;
}

}  // namespace

VarianceCheck::VarianceCheck(const KrigingProblem& problem, const SiteSystem& system,
                             const TargetBatches& cross, const Context& context)
    : problem_(problem),
      system_(system),
      cross_(cross),
      form_(system.Form()),
      has_prior_variance_(problem.has_prior_variance()),
      at_zero_(KernelEvaluator(*problem.sites.kernel, *problem.sites.points).AtZero()),
      sampled_terms_(0, 2 * problem.drift.terms()) {
  const Indices targets = ChooseSamples(*problem.targets);
  for (Index first = 0; first < std::ssize(targets); first += kBlock) {
    context.Report("checking", static_cast<double>(first) / static_cast<double>(targets.size()));
    AddSamples(IndexSpan(targets).subspan(first, std::min(kBlock, std::ssize(targets) - first)),
               context);
  }
}

// With weights w, multipliers μ and the residual r = c − A w − F μ, the variance is
// k − cᵀw − xᵀμ − wᵀr − rᵀA⁻¹r; the last term needs only the approximate inverse.
void VarianceCheck::AddSamples(IndexSpan targets, const Context& context) {
  const Indices rows(targets.begin(), targets.end());
  const Index p = problem_.drift.terms();
  Matrix c = cross_.Rows(rows).transpose();
  for (Index j = 0; j < c.cols(); ++j) c.col(j) *= problem_.TargetScale(rows[j]);
  const Matrix x = problem_.drift.at_targets(rows, Eigen::all).transpose();
  const SiteSystem::Solution first = system_.Approximate(c, x, context);
  Matrix residual = c - system_.Multiply(first.weights, context);
  Matrix unmet = x;
  if (p > 0) {
    residual.noalias() -= problem_.drift.at_sites * first.coefficients;
    unmet.noalias() -= problem_.drift.at_sites.transpose() * first.weights;
    sampled_terms_ = Stack(sampled_terms_, Stack(form_.basis.transpose() * c, x).transpose());
  }
  const SiteSystem::Solution second = system_.Approximate(residual, unmet, context);
  for (Index j = 0; j < c.cols(); ++j) {
    const auto pair = [&](const Matrix& top, const Matrix& bottom, const SiteSystem::Solution& by) {
      return top.col(j).dot(by.weights.col(j)) + bottom.col(j).dot(by.coefficients.col(j));
    };
    const double factored =
        std::pow(problem_.TargetScale(rows[j]), 2) * at_zero_ - pair(c, x, first);
    const double refined = factored - pair(residual, unmet, first) - pair(residual, unmet, second);
    samples_.push_back(
        {rows[j], factored, refined,
         system_.covariance().accuracy().absolute * first.weights.col(j).squaredNorm()});
    largest_ = std::max({largest_, refined, 1e-6 * c.col(j).cwiseAbs().mean()});
  }
}

double VarianceCheck::Reference(Index target, double variance) const {
  const double prior = std::pow(problem_.TargetScale(target), 2) * at_zero_;
  // A drift can add so much to the prior's variance that rounding alone would exceed the tolerance.
  return has_prior_variance_ && prior > 0 ? std::max(prior, 1e-8 * variance)
                                          : std::max(largest_, variance);
}

double VarianceCheck::system_error() const {
  double worst = 0;
  for (const Sample& sample : samples_) {
    const double error =
        kWorstToSampled * std::abs(sample.factored - sample.refined) + sample.operator_error;
    if (!std::isfinite(error)) return 1;
    worst = std::max(worst, Relative(error, Reference(sample.target, sample.refined)));
  }
  return worst;
}

// Adds uᵀ core u, and returns the error that the products in u leave in it.
double VarianceCheck::AddDriftTerm(Vector& variance, double tolerance,
                                   const Context& context) const {
  const Index p = problem_.drift.terms();
  if (p == 0) return 0;
  // The variance moves by 2 (core u)ₐ for each unit of error in product a.
  const Matrix sampled_slopes = 2 * (sampled_terms_ * form_.core).cwiseAbs();
  Vector gains = Vector::Zero(p);
  for (Index i = 0; i < std::ssize(samples_); ++i) {
    const double reference = Reference(samples_[i].target, samples_[i].refined);
    for (Index a = 0; a < p && reference > 0; ++a) {
      const double slope = sampled_slopes(i, a) + std::sqrt(std::abs(form_.core(a, a)) * reference);
      gains[a] = std::max(gains[a], problem_.TargetScale(samples_[i].target) * slope / reference);
    }
  }
  const double share = kDriftShare * tolerance / (kWorstToRms * static_cast<double>(p));
  const Vector allowed = (gains.array() > 0).select(share * gains.cwiseInverse(), 0);
  const CrossCovariance::Product product = cross_.Apply(form_.basis, allowed, context);

  double worst = 0;
  Vector u(2 * p);
  Vector mixed(2 * p);
  for (Index target = 0; target < variance.size(); ++target) {
    const double scale = problem_.TargetScale(target);
    u.head(p) = scale * product.values.row(target).transpose();
    u.tail(p) = problem_.drift.at_targets.row(target).transpose();
    mixed.noalias() = form_.core.lazyProduct(u);
    variance[target] += u.dot(mixed);
    const double error = 2 * kWorstToRms * scale * mixed.head(p).cwiseAbs().dot(product.errors);
    worst = std::max(worst, Relative(error, Reference(target, variance[target])));
  }
  return worst;
}

PosteriorVariance VarianceCheck::Compute(const KnownTargets& known, double tolerance,
                                         const Context& context) {
  const Vector& scale = problem_.target_scale;
  const double largest_scale = scale.size() > 0 ? std::max(scale.maxCoeff(), 1e-150) : 1;
  const double unit = has_prior_variance_ ? at_zero_ : largest_ / std::pow(largest_scale, 2);
  Vector variance =
      at_zero_ -
      cross_.QuadraticForms(*form_.factor, kFormsShare * tolerance * unit, context).array();
  if (scale.size() > 0) variance.array() *= scale.array().square();
  const double drift_error = AddDriftTerm(variance, tolerance, context);
  Require(variance.allFinite(), "model: the variance overflows; rescale the kernel or the drift");

  Indices extremes(2);
  variance.minCoeff(&extremes.front());
  variance.maxCoeff(&extremes.back());
  AddSamples(extremes, context);
  double of_forms = 0;
  for (const Sample& sample : samples_) {
    of_forms = std::max(of_forms, Relative(std::abs(variance[sample.target] - sample.factored),
                                           Reference(sample.target, sample.refined)));
  }
  of_forms = std::max(of_forms, std::min(kWorstToSampled * of_forms, kFormsShare * tolerance));
  double error = system_error() + of_forms + drift_error;

  for (const Index target : known.targets) variance[target] = 0;
  const double explicable = std::min(30 * error + 1e-9, std::max(tolerance, 1e-2));
  for (Index target = 0; target < variance.size(); ++target) {
    if (variance[target] >= 0) continue;
    const double deficit = Relative(-variance[target], Reference(target, 0));
    if (deficit > explicable) {
      Fail(ErrorCode::kNumerical,
           "the kriging variance of target {} comes out as {}: the kernel is not a valid "
           "covariance, or the noise is too small for double precision",
           target + 1, variance[target]);
    }
    error = std::max(error, deficit);
    variance[target] = 0;
  }
  return {std::move(variance), error};
}

}  // namespace hcov

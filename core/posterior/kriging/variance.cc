#include "core/posterior/kriging/variance.h"

#include <algorithm>
#include <cmath>
#include <optional>

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/posterior/errors/probes.h"
#include "core/posterior/kriging/shared_drift.h"
#include "core/posterior/kriging/target_batches.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

// The promise covers the worst target, which a sample seldom holds.
constexpr double kWorstToChecked = 8;
constexpr double kWorstToRms = 6;
// Shares of the error that a variance is allowed.
constexpr double kFormsShare = 0.25;
constexpr double kDriftShare = 0.1;
constexpr Index kSpreadChecks = 8;
constexpr Index kDefectChecks = 4;
// A sweep is repeated for the targets whose variance proves too small for it, at most so often, and
// each time at most so much more tightly.
constexpr int kMostSweeps = 4;
constexpr double kMostTightening = 1e-3;

}  // namespace

// The variances at some targets.
struct VarianceCheck::Pass {
  Vector variances;
  Vector aims;          // What each form was to stay within.
  Vector drift_errors;  // What the products of the drift leave in each.
  Vector exposures;     // The square of each one's response to a trial error in the data.
  Vector defects;       // Its response to what the factorization gets wrong of that trial.
};

double VarianceCheck::Check::error() const {
  return kWorstToChecked * std::abs(factored - refined) + operator_error;
}

Indices VarianceCheck::FirstTargets(const KrigingProblem& problem) {
  const Matrix& positions = problem.targets->positions();
  Random random(11);
  Indices chosen = SpreadSample(positions.rows(), kSpreadChecks, random);
  for (Index a = 0; a < std::min<Index>(positions.cols(), 3); ++a) {
    positions.col(a).minCoeff(&chosen.emplace_back());
    positions.col(a).maxCoeff(&chosen.emplace_back());
  }
  return chosen;
}

VarianceCheck::VarianceCheck(const KrigingProblem& problem, const SiteSystem& system,
                             const KnownTargets& known, const Indices& targets, double tolerance,
                             const Context& context)
    : problem_(problem),
      system_(system),
      form_(system.approximate().Split()),
      tolerance_(tolerance),
      has_prior_variance_(problem.has_prior_variance()),
      at_zero_(KernelEvaluator(*problem.sites.kernel, *problem.sites.points).AtZero()),
      is_known_(problem.targets->size()) {
  for (const Index target : known.targets) is_known_[target] = true;
  Indices first = targets;
  first.push_back(std::ranges::find(is_known_, false) - is_known_.begin());
  if (std::ranges::any_of(targets, [&](Index t) { return !is_known_[t]; })) first.pop_back();
  AddChecks(first, context);
}

Indices VarianceCheck::targets() const {
  Indices targets;
  for (const Check& check : checks_) targets.push_back(check.target);
  return targets;
}

void VarianceCheck::AddChecks(const Indices& targets, const Context& context) {
  Indices block;
  for (std::size_t i = 0; i < targets.size(); ++i) {
    const Index target = targets[i];
    if (!is_known_[target] && std::ranges::count(block, target) == 0 &&
        std::ranges::count(checks_, target, &Check::target) == 0) {
      block.push_back(target);
    }
    if (block.empty() || (std::ssize(block) < kBlock && i + 1 < targets.size())) continue;
    context.Report("checking", static_cast<double>(i) / static_cast<double>(targets.size()));
    AddBlockOfChecks(block, context);
    block.clear();
  }
}

// With weights w, multipliers μ and the residual r = c − A w − F μ, the variance is
// k − cᵀw − xᵀμ − wᵀr − rᵀA⁻¹r; the last term needs only the approximate inverse.
void VarianceCheck::AddBlockOfChecks(const Indices& targets, const Context& context) {
  const Index p = problem_.drift.terms();
  Matrix c =
      TargetBatches(problem_, *problem_.targets, problem_.target_scale).Rows(targets).transpose();
  for (Index j = 0; j < c.cols(); ++j) c.col(j) *= problem_.TargetScale(targets[j]);
  const Matrix x = problem_.drift.at_targets(targets, Eigen::all).transpose();
  const SiteSystem::Solution first = system_.approximate().SolveWith(c, x, context);
  const Matrix product = system_.Multiply(first.weights, context);
  Matrix residual = c - product;
  Matrix unmet = x;
  Matrix slopes(0, c.cols());
  if (p > 0) {
    residual.noalias() -= problem_.drift.at_sites * first.coefficients;
    unmet.noalias() -= problem_.drift.at_sites.transpose() * first.weights;
    slopes = 2 * (form_.core.topRows(p) * Stack(form_.basis.transpose() * c, x)).cwiseAbs();
  }
  const SiteSystem::Solution second = system_.approximate().SolveWith(residual, unmet, context);
  const Vector operator_errors = system_.ErrorsOfForms(first.weights, product, context);
  for (Index j = 0; j < c.cols(); ++j) {
    const auto pair = [&](const Matrix& top, const Matrix& bottom, const SiteSystem::Solution& by) {
      return top.col(j).dot(by.weights.col(j)) + bottom.col(j).dot(by.coefficients.col(j));
    };
    const double factored =
        std::pow(problem_.TargetScale(targets[j]), 2) * at_zero_ - pair(c, x, first);
    const double refined = factored - pair(residual, unmet, first) - pair(residual, unmet, second);
    checks_.push_back({targets[j], factored, refined, operator_errors[j], slopes.col(j)});
    stand_in_ = std::max(stand_in_, StandInPrior(refined, c.col(j).cwiseAbs().mean()));
  }
}

double VarianceCheck::Prior(Index target) const {
  const double prior = std::pow(problem_.TargetScale(target), 2) * at_zero_;
  return has_prior_variance_ && prior > 0 ? prior : stand_in_;
}

double VarianceCheck::Allowed(Index target, double variance) const {
  return AllowedVarianceError(Prior(target), variance, tolerance_);
}

double VarianceCheck::system_error() const {
  VarianceError worst;
  for (const Check& check : checks_) worst.Add(check.error(), Prior(check.target), check.refined);
  return worst.At(tolerance_);
}

// For the forms before the targets' scale. It suits most targets, and the rest are swept again.
double VarianceCheck::FirstAim() const {
  std::vector<double> aims;
  for (const Check& check : checks_) {
    const double scale = problem_.TargetScale(check.target);
    if (scale > 0) aims.push_back(Allowed(check.target, check.refined / 3) / (scale * scale));
  }
  if (aims.empty()) return 0;
  std::ranges::sort(aims);
  return kFormsShare * aims[aims.size() / 4];
}

// The root mean square error that each product of the drift may have.
Vector VarianceCheck::AllowedInDrift() const {
  const Index p = problem_.drift.terms();
  Vector gains = Vector::Zero(p);
  for (const Check& check : checks_) {
    const double allowed = Allowed(check.target, check.refined);
    if (p == 0 || !(allowed > 0)) continue;
    const Vector slopes =
        check.slopes +
        (form_.core.diagonal().head(p) * allowed / tolerance_).cwiseAbs().cwiseSqrt();
    gains = gains.cwiseMax(problem_.TargetScale(check.target) / allowed * slopes);
  }
  const double share = kDriftShare / (kWorstToRms * static_cast<double>(p));
  return (gains.array() > 0).select(share * gains.cwiseInverse(), 0);
}

// k − cᵀ M c + uᵀ core u. The product for u also carries two trials, if `targets` are all.
VarianceCheck::Pass VarianceCheck::Sweep(const Indices& targets, double aim,
                                         const Vector& allowed_in_drift,
                                         const Context& context) const {
  const Index count = std::ssize(targets);
  const bool is_whole = count == problem_.targets->size();
  std::optional<Points> some;
  if (!is_whole) {
    some = problem_.targets->Some(targets);
  }
  const Vector unweighted;
  const TargetBatches cross(problem_, some ? *some : *problem_.targets, unweighted);
  const Vector forms = cross.QuadraticForms(*form_.factor, aim, context);

  const Index p = problem_.drift.terms();
  Matrix weights(problem_.site_count(), p + (is_whole ? 2 : 0));
  Vector allowed = Vector::Ones(weights.cols());
  weights.leftCols(p) = form_.basis;
  allowed.head(p) = allowed_in_drift;
  if (is_whole) {
    Matrix trial = RandomSigns(weights.rows(), 1, 1);
    if (problem_.sites.scale.size() > 0) trial.array() *= problem_.sites.scale.array();
    const Matrix none = Matrix::Zero(p, 1);
    const Matrix solved = system_.approximate().SolveWith(trial, none, context).weights;
    weights.col(p) = solved;
    weights.col(p + 1) =
        solved -
        system_.approximate().SolveWith(system_.Multiply(solved, context), none, context).weights;
  }
  const CrossCovariance::Product product = cross.Apply(weights, allowed, context);

  Pass pass = {Vector(count), Vector(count), Vector(count), Vector::Zero(count),
               Vector::Zero(count)};
  Vector u(2 * p);
  Vector mixed(2 * p);
  for (Index i = 0; i < count; ++i) {
    const double scale = problem_.TargetScale(targets[i]);
    u.head(p) = scale * product.values.row(i).head(p).transpose();
    u.tail(p) = problem_.drift.at_targets.row(targets[i]).transpose();
    mixed.noalias() = form_.core.lazyProduct(u);
    pass.variances[i] = scale * scale * (at_zero_ - forms[i]) + u.dot(mixed);
    pass.aims[i] = scale * scale * aim;
    pass.drift_errors[i] =
        2 * kWorstToRms * scale * mixed.head(p).cwiseAbs().dot(product.errors.head(p));
    if (!is_whole) continue;
    pass.exposures[i] = Prior(targets[i]) * std::pow(product.values(i, p), 2);
    pass.defects[i] = Prior(targets[i]) * std::abs(product.values(i, p + 1));
  }
  RequireIn("model", pass.variances.allFinite(),
            "the variance overflows; rescale the kernel or the drift");
  return pass;
}

VarianceCheck::Pass VarianceCheck::SweepAll(const Context& context) const {
  Indices targets = AllIndices(problem_.targets->size());
  double aim = FirstAim();
  Vector allowed_in_drift = AllowedInDrift();
  Pass all = Sweep(targets, aim, allowed_in_drift, context);
  for (int sweep = 1; sweep < kMostSweeps; ++sweep) {
    double forms_factor = 1;
    double drift_factor = 1;
    std::erase_if(targets, [&](Index t) {
      const double allowed = Allowed(t, all.variances[t] - all.aims[t] - all.drift_errors[t]);
      // A little beyond its share, a form is still well within what the checks allow for.
      const bool suffices = all.aims[t] <= 1.5 * kFormsShare * allowed &&
                            all.drift_errors[t] <= 1.5 * kDriftShare * allowed;
      if (suffices || is_known_[t]) return true;
      forms_factor = std::min(forms_factor, kFormsShare * allowed / all.aims[t]);
      drift_factor = std::min(drift_factor, 0.5 * kDriftShare * allowed / all.drift_errors[t]);
      return false;
    });
    if (targets.empty()) break;
    aim *= std::max(forms_factor, kMostTightening);
    allowed_in_drift *= std::max(drift_factor, kMostTightening);
    const Pass again = Sweep(targets, aim, allowed_in_drift, context);
    all.variances(targets) = again.variances;
    all.aims(targets) = again.aims;
    all.drift_errors(targets) = again.drift_errors;
  }
  return all;
}

PosteriorVariance VarianceCheck::Compute(const Context& context) {
  Pass pass = SweepAll(context);
  Vector& variances = pass.variances;
  Index largest = 0;
  stand_in_ = std::max(stand_in_, variances.maxCoeff(&largest));
  Vector priors(variances.size());
  for (Index t = 0; t < priors.size(); ++t) priors[t] = Prior(t);
  // What is known needs no check.
  Vector unknown = variances;
  for (Index t = 0; t < priors.size(); ++t) {
    if (is_known_[t]) unknown[t] = priors[t];
  }
  Indices late = ChooseVariancesToCheck(unknown, priors, pass.exposures, kBlock - 1);
  late.push_back(largest);
  // A factorization may be poor in one spot alone.
  for (Index t = 0; t < priors.size(); ++t) {
    const double allowed = Allowed(t, variances[t]);
    pass.defects[t] = is_known_[t] || !(allowed > 0) ? 0 : pass.defects[t] / allowed;
  }
  for (Index k = 0; k < kDefectChecks; ++k) {
    pass.defects.maxCoeff(&late.emplace_back());
    pass.defects[late.back()] = 0;
  }
  AddChecks(late, context);

  VarianceError error;
  for (const Check& check : checks_) {
    const Index t = check.target;
    const double of_form = std::abs(variances[t] - check.factored);
    error.Add(check.error() + std::max(of_form, std::min(kWorstToChecked * of_form, pass.aims[t])) +
                  pass.drift_errors[t],
              priors[t], check.refined);
  }
  for (Index t = 0; t < priors.size(); ++t) {
    if (is_known_[t]) {
      variances[t] = 0;
    } else {
      error.Add(pass.drift_errors[t], priors[t], variances[t]);
    }
  }
  ClipVariances(variances, priors, "target", error);
  return {std::move(variances), error.least_tolerance, error.of_prior};
}

}  // namespace hcov

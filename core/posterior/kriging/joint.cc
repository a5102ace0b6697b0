#include "core/posterior/kriging/joint.h"

#include "core/base/error.h"
#include "core/model/fields.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// Drops the columns of A that hold nothing, and adds `added` empty ones. Returns those kept.
Indices KeepUsedColumns(SparseMatrix& a, Index added) {
  const std::span<Index> columns(a.innerIndexPtr(), a.nonZeros());
  Indices position(a.cols(), -1);
  for (const Index column : columns) position[column] = 0;
  Indices kept;
  for (Index column = 0; column < a.cols(); ++column) {
    if (position[column] < 0) continue;
    position[column] = std::ssize(kept);
    kept.push_back(column);
  }
  for (Index& column : columns) column = position[column];
  a.conservativeResize(a.rows(), std::ssize(kept) + added);
  a.makeCompressed();
  return kept;
}

// The prior on the given targets, then the sites.
Prior JointPrior(const KrigingPriors& priors, const Indices& targets) {
  Prior joint = priors.targets;
  joint.source = Joined(SomeOf(*joint.field(), targets), *priors.sites.field());
  if (joint.scale)
    joint.scale =
        Stack(Vector(joint.scale->AsVector()(targets)), priors.sites.scale.value().AsVector());
  // What suits the sites need not suit them together with the targets.
  const bool stays_dense = joint.method == Method::kDense && joint.size() <= kLargestJointDense;
  if (IsExact(joint.method) && !stays_dense) joint.method = Method::kAuto;
  return joint;
}

SparseMatrix PickSites(Index targets, Index sites) {
  return Selection(Consecutive(targets, sites), targets + sites);
}

}  // namespace

AggregateUncertainty KrigeAggregates(Resources& resources, const KrigingPriors& priors,
                                     const KrigingProblem& problem, Kriging& kriging,
                                     const AggregateParts& aggregates, const Vector& units) {
  SparseMatrix a =
      units.size() > 0 ? ScaleColumns(aggregates.matrix(), units) : aggregates.matrix();
  const Matrix drift = Multiply(a, problem.drift.at_targets).transpose();
  const Indices targets = KeepUsedColumns(a, problem.site_count());
  const PriorParts prior(resources, JointPrior(priors, targets), 0);
  const SparseMatrix h = PickSites(std::ssize(targets), problem.site_count());
  AggregateUncertainty result;
  const auto iterate = [&](const AggregateProblem& joint) {
    return kriging.OfAggregates(joint, resources.context());
  };
  prior.RefineOperator(priors.targets.tolerance, prior.GuessTolerance(h, problem.sites.noise),
                       [&](const Covariance& covariance) {
                         result = {};
                         result = aggregates.Compute(prior, covariance, h, a, drift,
                                                     /*iterates=*/true, iterate);
                         return result.error_estimate;
                       });
  return result;
}

Samples KrigeDraws(Resources& resources, const KrigingPriors& priors, const KrigingProblem& problem,
                   Kriging& kriging, const Values& noise, const Draws& draws, const Vector& mean) {
  const Prior& model = priors.targets;
  const Index sites = problem.site_count();
  Samples samples = DrawConditionally(
      resources, JointPrior(priors, AllIndices(model.size())), PickSites(model.size(), sites),
      noise, draws, Stack(mean, Vector::Zero(sites)), std::bind_front(&Kriging::Correct, &kriging));
  const Lease room =
      resources.Reserve(fmt::format("draws: {} of {} targets", draws.count, model.size()),
                        2 * static_cast<double>(BytesOf(samples.values)));
  samples.values = samples.values.topRows(model.size()).eval();
  return samples;
}

}  // namespace hcov

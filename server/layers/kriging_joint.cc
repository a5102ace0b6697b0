#include "server/layers/kriging_joint.h"

#include <numeric>

#include "core/inference/kriging/shared_drift.h"
#include "core/operator/tighten.h"

namespace hcov::server {
namespace {

// Beyond this, the targets would make a dense matrix cost far more than the sites alone.
constexpr Index kMostJointDense = 6000;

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

}  // namespace

ModelInput JointModel(const ModelInput& model, const KrigingProblem& problem,
                      const Indices& targets, OwnArrays& arrays) {
  ModelInput joint = model;
  std::get<KernelInput>(joint.source).geometry.locations =
      arrays.Keep("points", Stack(Matrix(problem.targets->coordinates()(targets, Eigen::all)),
                                  problem.sites.points->coordinates()));
  if (model.scale) {
    joint.scale =
        arrays.Keep("scale", Stack(Vector(problem.target_scale(targets)), problem.sites.scale));
  }
  // What suits the sites need not suit them together with the targets.
  const bool stays_dense = joint.method == Method::kDense && joint.size() <= kMostJointDense;
  if (IsExact(joint.method) && !stays_dense) joint.method = Method::kAuto;
  return joint;
}

AggregateUncertainty KrigeAggregates(Job& job, const ModelInput& model,
                                     const KrigingProblem& problem, Kriging& kriging,
                                     const AggregateLayers& aggregates) {
  SparseMatrix a = aggregates.matrix();
  const Matrix drift = Multiply(a, problem.drift.at_targets).transpose();
  const Indices targets = KeepUsedColumns(a, problem.site_count());
  OwnArrays arrays;
  const ModelInput joint = JointModel(model, problem, targets, arrays);
  const PriorLayers prior(job, joint, 0);
  Indices sites(problem.site_count());
  std::iota(sites.begin(), sites.end(), std::ssize(targets));
  const SparseMatrix h = Selection(sites, joint.size());

  AggregateUncertainty result;
  const auto attempt = [&](double operator_tolerance) {
    result = {};
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    const AggregateProblem whole = aggregates.ProblemFor(prior, *covariance.value, h, a, drift);
    const auto room = aggregates.ReserveProducts(whole, /*iterates=*/true);
    result = kriging.OfAggregates(whole, job.context());
    return Attempt{result.error_estimate, decade};
  };
  const Vector scale = prior.Scale();
  const double first =
      prior.is_exact() ? model.tolerance
                       : FirstOperatorTolerance(*prior.GetPoints().value, model.field()->kernel,
                                                scale.size() > 0 ? scale.cwiseAbs2().maxCoeff() : 1,
                                                h, problem.sites.noise, model.tolerance);
  TightenUntil(model.tolerance, first, prior.is_exact(), attempt);
  return result;
}

}  // namespace hcov::server

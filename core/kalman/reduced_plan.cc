#include "core/kalman/reduced_plan.h"

#include <algorithm>
#include <limits>
#include <utility>

#include "core/base/linalg.h"
#include "core/kalman/reduced_probes.h"
#include "core/kalman/reduced_rehearsal.h"

namespace hcov {
namespace {

constexpr double kNegligibleMode = 1e-9;
constexpr double kNotableEscape = 0.25 * TransitionAims().mean;
constexpr Index kOldestModes = 256;
constexpr Index kChainWidth = 8;

// Hᵀ makes the observations blind to the rest of the space; Q Hᵀ holds the first step's gain.
Matrix SensorBasis(const Dynamics& dynamics, const Context& context) {
  const Matrix sensors = Matrix(*dynamics.measurement).transpose();
  Matrix basis(dynamics.size(), 0);
  Extend(basis, sensors, context);
  for (const Covariance* source : dynamics.Sources())
    Extend(basis, source->Apply(sensors, context), context);
  if (basis.cols() == 0) Extend(basis, Matrix::Ones(dynamics.size(), 1), context);
  return basis;
}

// What F makes of these modes by the time that it has halved or doubled their variance. They then
// obey its boundary conditions, which the modes of Q approach only slowly.
Matrix Aged(const SparseMatrix& transition, RowMatrix modes, const Context& context) {
  const double start = modes.squaredNorm();
  for (Index age = 0; age < kOldestModes; ++age) {
    context.ThrowIfCancelled();
    modes = transition * modes;
    const double now = modes.squaredNorm();
    if (2 * now < start || now > 2 * start) break;
  }
  return modes;
}

// Block Krylov chains of F, each started from random directions of the basis so far.
void FollowTransition(const Dynamics& dynamics, Index count, const Context& context,
                      Matrix& basis) {
  Random random(3);
  const Index limit = basis.cols() + count;
  Matrix front;
  while (basis.cols() + kChainWidth <= limit) {
    context.ThrowIfCancelled();
    const bool fresh = front.cols() == 0;
    if (fresh) front = basis * RandomSigns(basis.cols(), kChainWidth, random);
    front = Extend(basis, Multiply(*dynamics.transition, front), context);
    if (fresh && front.cols() == 0) return;
  }
}

bool Escapes(const ReducedPlan* plan) {
  return plan != nullptr && plan->fine->outside().escaped.maxCoeff() > kNotableEscape;
}

}  // namespace

double ReducedPlan::VarianceError(const Gauge& gauge, const Vector& variance,
                                  const Vector& coarse_variance, const Elapsed& elapsed) const {
  return std::max(gauge.OfVariances(variance - coarse_variance, variance),
                  gauge.OfVariances(fine->Remainder(elapsed, &Outside::reshaped), variance)) +
         fine->outside().Escaped(elapsed.steps);
}

ReducedPlan PlanWholeSpace(const Dynamics& dynamics, const Context& context) {
  return {std::make_shared<const ReducedSpace>(dynamics, context)};
}

Index PlannedRank(const Dynamics& dynamics, const ReducedPlan* previous, Index modes) {
  const Index sources = std::ssize(dynamics.Sources());
  if (previous == nullptr)
    return (1 + sources) * dynamics.measurement->rows() + sources * 3 * modes / 2;
  return previous->fine->rank() + sources * 3 * modes / 4 + (Escapes(previous) ? modes / 2 : 0);
}

ReducedPlan PlanReducedSpace(const Dynamics& dynamics, const ReducedPlan* previous,
                             std::span<const Eigenmodes* const> sources, const Context& context) {
  context.Report("sizing the basis", 0);
  Matrix basis = previous != nullptr ? previous->fine->basis() : SensorBasis(dynamics, context);
  const Index count = sources.front()->values.size();
  const Index first = previous != nullptr ? count / 2 : 0;
  Index most_useful = 0;
  for (const Eigenmodes* source : sources) {
    const Matrix& modes = source->modes;
    const Index useful = (source->values.array() > kNegligibleMode * source->values(0)).count();
    if (useful > first) Extend(basis, modes.middleCols(first, useful - first), context);
    if (const Index aged = std::min(useful, count / 2) - first / 2; aged > 0) {
      Extend(basis, Aged(*dynamics.transition, modes.middleCols(first / 2, aged), context),
             context);
    }
    most_useful = std::max(most_useful, useful);
  }
  // Once Q has no more modes to give, only F can tell the two bases apart.
  const Index chained = Escapes(previous) ? first : std::min(first, count - most_useful);
  FollowTransition(dynamics, chained, context, basis);

  ReducedPlan plan{std::make_shared<const ReducedSpace>(dynamics, std::move(basis), context)};
  if (previous == nullptr) {
    plan.mean_error = plan.variance_error = std::numeric_limits<double>::infinity();
  } else {
    plan.coarse = previous->fine;
    Rehearse(dynamics, context, plan);
  }
  return plan;
}

void SaveReducedPlan(const ReducedPlan& plan, Writer& writer) {
  writer.WriteFlag(plan.fine->is_whole());
  if (plan.fine->is_whole()) return;
  plan.fine->Save(writer);
  writer.WriteFlag(plan.coarse != nullptr);
  if (plan.coarse) plan.coarse->Save(writer);
  writer.Write(plan.mean_error);
  writer.Write(plan.variance_error);
}

ReducedPlan LoadReducedPlan(const Dynamics& dynamics, Reader& reader, const Context& context) {
  if (reader.ReadFlag()) return PlanWholeSpace(dynamics, context);
  ReducedPlan plan{std::make_shared<const ReducedSpace>(dynamics, reader)};
  if (reader.ReadFlag()) plan.coarse = std::make_shared<const ReducedSpace>(dynamics, reader);
  plan.mean_error = reader.Read<double>();
  plan.variance_error = reader.Read<double>();
  return plan;
}

}  // namespace hcov

// The means, variances and totals of a Walk, and their errors.

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/kalman/walk_state.h"
#include "core/posterior/aggregates/error.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

// Variances change smoothly with the step, and so do their errors. They are measured at the states
// 0, 7, 63 and so on, and at the last.
Index NextChecked(Index state, Index last) {
  Index checked = 1;
  while (checked - 1 < state) checked *= 8;
  return std::min(checked - 1, last);
}

}  // namespace

Matrix Walk::Deviations(const Context& context) const {
  Matrix deviations(basis().prior().size(), model_->sources());
  for (Index j = 0; j < deviations.cols(); ++j) {
    deviations.col(j) = model_->source(j).prior().Apply(
        MultiplyTransposed(basis().measurement(), model_->BlockOf(weights_, j).leftCols(1)),
        context);
  }
  return deviations;
}

std::pair<Vector, double> Walk::MeanFrom(ConstMatrixRef deviations, const Context& context) const {
  const Vector known = Known();
  Vector mean = deviations.col(0);
  if (model_->initial) mean += deviations.col(1);
  if (known.size() > 0) mean += known;
  CheckNoOverflow(mean);
  const double allowed = model_->tolerance * Variation(mean, known);
  return {std::move(mean), MeanError(deviations, allowed, context)};
}

FilterField Walk::Mean(const Context& context) const {
  auto [mean, error] = MeanFrom(Deviations(context), context);
  error = Relative(error, Variation(mean, Known()));
  return {std::move(mean), error};
}

// The field errs by e = E Hᵀ ξ, and the data were fitted as if they erred by H e at every step.
// The trials show what the gains have made of that.
double Walk::MeanError(ConstMatrixRef deviations, double allowed, const Context& context) const {
  const Reach& unit = basis().errors().reach();
  double amplification = 0;
  Vector emphasis = Vector::Zero(basis().size());
  for (Index j = 0; j < model_->sources(); ++j) {
    const ErrorModel& errors = model_->source(j).errors();
    const Matrix trials = model_->BlockOf(weights_, j).rightCols(kTrials);
    amplification += errors.probes().InField(errors.exact() * trials);
    emphasis += trials.rowwise().stableNorm();
  }
  const auto of_source = [&](Index j) {
    const Vector weights = model_->BlockOf(weights_, j).col(0);
    if (weights.isZero(0)) return 0.0;
    const WalkBasis& source = model_->source(j);
    const Probes& probes = source.errors().probes();
    const Reach& reach = source.errors().reach();
    const Vector errors = deviations(probes.unknowns(), j) - source.errors().exact() * weights;
    const double in_field = probes.ErrorInField(errors, weights, reach);
    // A filter's steps make up for the rounding of the modes, and a smoother takes them as they
    // are.
    const Matrix& dual = source.modes().dual;
    const Vector fitted =
        is_smoothed_ && is_diagonal()
            ? Vector(dual * source.signal_values().cwiseProduct(dual.transpose() * weights))
            : Vector(source.signal() * weights);
    const auto through_data = [&](const Vector& predicted) {
      return amplification * unit.UnitError(predicted - fitted, emphasis);
    };
    const auto under_rows = [&](const Vector& unseen, const Vector& per_row) {
      return amplification * unit.UnitError(per_row, emphasis) *
             probes.UnderRows(unseen, weights, emphasis, reach);
    };
    // The first term shows the rounding of the product, and what the basis took out of H Q Hᵀ.
    const double sampled =
        kMeanMargin * (through_data(Multiply(source.measurement(), deviations.middleCols(j, 1))) +
                       PastShare() * (in_field + under_rows(errors, reach.For(source.prior()))));
    if (sampled <= kTrustedShare * allowed) return sampled;
    const auto exact = ExactSignal(source.prior().exact(), source.measurement(), weights, context);
    if (!exact) return sampled;
    return kMeanMargin * PastShare() *
           (in_field + through_data(*exact) + under_rows(0 * errors, reach.norms));
  };
  return of_source(0) + (model_->initial ? of_source(1) : 0);
}

FilterField Walk::Variance(const Context& context) const {
  const Covariance& prior = basis().prior();
  const WalkFactor root = Factor();
  Vector explained = Vector::Zero(prior.size());
  Vector least = explained;
  const auto add = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    const auto left = root.left.segment(first, tile.cols());
    for (Index i = 0; i < tile.rows(); ++i) {
      explained[rows[i]] += tile.row(i).squaredNorm();
      least[rows[i]] += tile.row(i).cwiseAbs2().dot(left);
    }
  };
  const Index columns = root.factor.isZero(0) ? 0 : root.factor.cols();
  if (model_->initial) {
    const Index width = BlockColumns(2 * prior.size(), context.memory_limit);
    for (Index first = 0; first < columns; first += width) {
      const auto some = root.factor.middleCols(first, std::min(width, columns - first));
      explained += model_->Fields(some, context).rowwise().squaredNorm();
    }
  } else if (columns > 0) {
    VisitProduct(prior, basis().measurement(), root.factor, columns, add, context);
  }
  const Vector errors = VarianceErrors(root.factor, explained, context);
  const double error =
      SubtractVariance(model_->PriorVariance(scale()), explained, least, errors, model_->tolerance);
  return {std::move(explained), error};
}

// Most unknowns are not checked, and have no error.
Vector Walk::VarianceErrors(const Matrix& factor, const Vector& explained,
                            const Context& context) const {
  Vector errors = Vector::Zero(explained.size());
  for (Index j = 0; j < model_->sources(); ++j) {
    if (!model_->BlockOf(factor, j).isZero(0))
      AddVarianceErrors(j, factor, explained, errors, context);
  }
  return errors;
}

// They are a times those of an inversion with the gain Q Hᵀ D / a.
void Walk::AddVarianceErrors(Index source, const Matrix& factor, const Vector& explained,
                             Vector& errors, const Context& context) const {
  const WalkBasis& own = model_->source(source);
  const auto block = model_->BlockOf(factor, source);
  const double a = ScaleOf(source);
  const Vector priors = model_->PriorVariance(scale()) / a;
  Vector terms;
  const auto solve = [&](const Indices& unknowns, const Matrix& cross) -> Gains {
    Matrix roots = block.transpose() * cross;
    if (model_->initial) {
      const Entries& other = model_->source(1 - source).prior().exact();
      roots += (ExactCrossCovariance(other, unknowns, own.measurement(), context) *
                model_->BlockOf(factor, 1 - source))
                   .transpose();
    }
    if (!is_diagonal()) {
      const Matrix squares = block.cwiseAbs2().transpose() * cross.cwiseAbs2();
      terms = squares.cwiseProduct(roots.cwiseAbs2()).colwise().sum().cwiseSqrt();
    }
    return {block * roots / a, roots.colwise().squaredNorm() / a};
  };
  const ErrorModel::Checked checked =
      own.errors().CheckVariances(priors - explained / a, priors, explained / a, solve,
                                  model_->tolerance / PastShare(), context);
  // Diagonalizing moves each λ by about ε, and takes out any negative part.
  const Matrix& gains = checked.gains;
  const Matrix removed = own.signal() * gains - own.projection().signal_covariance() * gains;
  const Vector of_basis =
      gains.cwiseProduct(2 * kEpsilon * own.Dual(gains) + removed).colwise().sum().cwiseAbs();
  Vector found = a * (PastShare() * checked.errors + kVarianceMargin * of_basis);
  if (const auto* coupled = std::get_if<CoupledCovariance>(&covariance_)) {
    // Each update has rounded every entry of the factor, by a share of its own size.
    found += 2 * kWorstToSampled * kEpsilon * std::sqrt(coupled->updates()) * terms;
  }
  errors(checked.unknowns) = Vector(errors(checked.unknowns) + found);
}

Moments Walk::FieldsOf(std::span<const State> states, bool with_variance,
                       const Context& context) const {
  std::vector<const Walk*> walks;
  for (const State& state : states) {
    const auto* walk = dynamic_cast<const Walk*>(state.get());
    if (walk != nullptr && walk->is_diagonal()) walks.push_back(walk);
  }
  const Index count = std::ssize(walks);
  if (!with_variance || count < 2 || count < std::ssize(states)) {
    return Filter::FieldsOf(states, with_variance, context);
  }
  // With W = Q Hᵀ V, a state's mean is W V⁻¹ ξ, and the data explain W² d.
  Matrix weights(basis().size(), count);
  Matrix spent(basis().size(), count);
  for (Index t = 0; t < count; ++t) {
    weights.col(t) = walks[t]->weights_.col(0);
    spent.col(t) = std::get<DiagonalCovariance>(walks[t]->covariance_).Spent(basis());
  }
  weights = basis().modes().dual.transpose() * weights;
  const Index size = basis().prior().size();
  Moments fields = {LargeMatrix(size, count), LargeMatrix(size, count)};
  ParallelFor(count, [&](Index t) {
    fields.means.col(t).setZero();
    fields.variances.col(t).setZero();
  });
  const auto add = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    const auto scatter = [&](const Matrix& part, Matrix& all) {
      for (Index t = 0; t < count; ++t) {
        for (Index i = 0; i < part.rows(); ++i) all(rows[i], t) += part(i, t);
      }
    };
    scatter(tile * weights.middleRows(first, tile.cols()), fields.means);
    scatter(RowMatrix(tile.cwiseAbs2()) * spent.middleRows(first, tile.cols()), fields.variances);
  };
  VisitProduct(basis().prior(), basis().measurement(), basis().vectors(), basis().size(), add,
               context);

  const Vector prior = basis().prior().exact().Diagonal();
  std::vector<Vector> measured(count);
  for (Index t = 0; t < count; ++t) {
    if (NextChecked(t, count - 1) != t) continue;
    const Walk& walk = *walks[t];
    measured[t] = walk.VarianceErrors(walk.Factor().factor, fields.variances.col(t), context);
    if (walk.scale() > 0) measured[t] /= walk.scale();
  }
  std::vector<FilterErrors> errors(count);
  ParallelFor(count, [&](Index t) {
    const Walk& walk = *walks[t];
    const auto [mean, error] = walk.MeanFrom(fields.means.middleCols(t, 1), context);
    fields.means.col(t) = mean;
    errors[t] = {
        Relative(error, Variation(mean, walk.Known())),
        SubtractVariance(walk.scale() * prior, fields.variances.col(t), {},
                         walk.scale() * measured[NextChecked(t, count - 1)], model_->tolerance)};
  });
  for (const FilterErrors& own : errors) fields.errors.Raise(own);
  return fields;
}

Moments Walk::Totals(Totalling& totalling, bool checks, const Context& context) const {
  const SparseMatrix& a = totalling.matrix();
  const MeasurementMatrix& h = basis().measurement();
  const Matrix& cross = totalling.Once(model_.get(), [&] {
    Matrix stacked(rank(), a.rows());
    for (Index j = 0; j < model_->sources(); ++j) {
      stacked.middleRows(j * h.rows(), h.rows()) =
          Project(model_->source(j).prior(), h, a, context);
    }
    return stacked;
  });
  Vector means = cross.transpose() * weights_.col(0);
  if (const Vector known = Known(); known.size() > 0) means += Multiply(a, known);
  const Matrix factor = Factor().factor;
  const Matrix roots = factor.transpose() * cross;
  const Vector prior = model_->PriorVariance(scale(), totalling, context);
  Vector errors = Vector::Zero(a.rows());
  for (Index j = 0; checks && j < model_->sources(); ++j) {
    if (ScaleOf(j) == 0) continue;
    const WalkBasis& source = model_->source(j);
    const Reach& reach = source.errors().reach();
    const Matrix gains = model_->BlockOf(factor, j) * roots / ScaleOf(j);
    errors += ScaleOf(j) * (source.errors().ErrorsOfSignal(gains) + reach.Rounding(gains));
    if (ErrsByRoundingAlone(source.prior())) continue;
    errors += ScaleOf(j) * PastShare() *
              OperatorErrorsOfAggregates(source.prior(), h, reach, a, gains, context);
  }
  return TotalsOf(*this, totalling, means, prior, prior - roots.colwise().squaredNorm().transpose(),
                  errors, checks, context);
}

}  // namespace hcov

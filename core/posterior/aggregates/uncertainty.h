#pragma once

#include <functional>

#include "core/operator/measurement_matrix.h"
#include "core/posterior/mean.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/covariance.h"

// The posterior of linear aggregates A s. With C = H Q Aᵀ, G = (A X)ᵀ and
// [Ψ F; Fᵀ 0] [Λ; M] = [C; G], its covariance is A Q Aᵀ − Cᵀ Λ − Gᵀ M.

namespace hcov {

/// The solution of that system, with a column per aggregate. One of `multipliers` and `residuals`
/// is empty.
struct AggregateGains {
  Matrix weights;           ///< Λ, with a row per row of H.
  Matrix multipliers = {};  ///< M, from a factorization.
  /// C − Ψ Λ, from an iteration. In place of F M, it makes the error of Λ count only squared.
  Matrix residuals = {};
  Vector errors = {};  ///< What the solver leaves in each variance.
};

/// Takes C, G and the diagonal of A Q Aᵀ.
using AggregateSolver =
    std::function<AggregateGains(ConstMatrixRef cross, ConstMatrixRef drift, ConstVectorRef prior)>;

struct AggregateProblem {
  const Covariance& prior;
  MeasurementMatrix measurement;
  const SparseMatrix& aggregates;
  Matrix drift;  ///< G
  bool with_covariance = true;
  bool has_prior_variance = true;  ///< Not so for a generalized covariance.
  bool is_compressed = true;       ///< If not, the operator errs by rounding alone.
  bool with_averaging_kernel = false;
};

/// Throws kNumerical if a variance is negative by more than its estimated error.
AggregateUncertainty ComputeAggregateUncertainty(const AggregateProblem& problem,
                                                 const AggregateSolver& solve,
                                                 const Context& context);

/// The diagonal of A Q Aᵀ.
Vector PriorVariances(const Covariance& prior, const SparseMatrix& a, const Context& context);

/// What the error of an aggregate's variance counts against.
double SizeOfVariance(double prior, double variance);

/// What that takes at its peak, besides copies of A and H and the operator's workspace.
double AggregateBytes(Index aggregates, Index observations, Index unknowns, bool with_covariance);

/// The error of each aggregate for an error estimate of 1 in the mean, if that never changed sign.
Vector AggregateReaches(const SparseMatrix& aggregates, const Vector& mean, const Indices& edges);

/// Turns the error estimate of a posterior mean into that of A times it, as if the error never
/// changed sign within an aggregate. `variance` is the aggregates' own, and `edges` are those of
/// the prior's blocks, whose aggregates each count on their own.
double AggregateMeanGain(const SparseMatrix& aggregates, const Vector& mean, const Vector& variance,
                         const Indices& edges);

}  // namespace hcov

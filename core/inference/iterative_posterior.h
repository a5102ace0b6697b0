#pragma once

#include <memory>

#include "core/inference/aggregates.h"
#include "core/inference/probes.h"
#include "core/inference/whitener.h"
#include "core/operator/covariance.h"

namespace hcov {

/// The inversion of Posterior for when H Q Hᵀ is too large to form: no variance per unknown, and
/// only products with H, Q and Hᵀ. It holds the preconditioner, which comes from exact entries, and
/// so depends on neither the data nor the format of Q. Immutable.
class IterativePosterior {
 public:
  /// The preconditioner has at most `most_rank` columns, each of a value per row of H. `present`
  /// is as for Posterior. Refuses a drift that those rows cannot identify.
  IterativePosterior(const Entries& exact, std::shared_ptr<const SparseMatrix> measurement,
                     Noise noise, Drift drift, Indices present, Index most_rank,
                     const Context& context);
  /// For LoadIterativePosterior and SaveIterativePosterior.
  IterativePosterior(Reader& reader, std::shared_ptr<const SparseMatrix> measurement, Noise noise,
                     Drift drift, Indices present);
  void Save(Writer& writer) const;

  /// The largest rank that pays for so many rows of H.
  static Index UsefulRank(Index rows);
  /// About the peak memory of a build.
  static double PeakBytes(Index rows, Index unknowns, Index rank);

  /// Iterates until the mean is within its share of `tolerance`, or rounding stops the gain. The
  /// estimate adds the error of `prior`, an operator for the same entries. Throws kNumerical if the
  /// iteration does not converge.
  PosteriorMean Mean(const Covariance& prior, ConstVectorRef observations,
                     ConstVectorRef prior_mean, double tolerance, const Context& context) const;

  /// As Posterior::Correct, by an iteration for each column.
  Corrections Correct(const Covariance& prior, ConstMatrixRef innovations, double tolerance,
                      const Context& context) const;

  /// By iterations for each aggregate. The problem's H must be measurement().
  AggregateUncertainty OfAggregates(const AggregateProblem& problem, double tolerance,
                                    const Context& context) const;

  const SparseMatrix& measurement() const { return *measurement_; }
  const Drift& drift() const { return drift_; }
  /// Memory held, less that of H.
  std::size_t bytes() const;

 private:
  class Iterate;

  void SeeDrift();
  double OperatorError(const Covariance& prior, const Iterate& solved, double allowed,
                       const Context& context) const;

  std::shared_ptr<const SparseMatrix> measurement_;
  Noise noise_;
  Drift drift_;
  Indices present_;
  Vector row_sums_;  ///< Σᵢ |H(j, i)|; zero where the observation is missing.
  Matrix seen_;      ///< H X
  Reach reach_;
  Whitener whitener_;
  double enough_noise_ = 0;  ///< A variance at which the iteration would converge.
};

}  // namespace hcov

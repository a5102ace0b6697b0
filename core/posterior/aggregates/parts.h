#pragma once

#include <optional>
#include <variant>

#include "core/model/prior_parts.h"
#include "core/posterior/aggregates/uncertainty.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// The posterior of aggregates.
struct AggregateEstimate {
  Vector mean = {};
  Cached<AggregateUncertainty> uncertainty = {};
  /// The error estimate of `mean` over that of the field.
  double mean_gain = 0;

  /// Given the error estimate of the field.
  double Error(double of_field) const;
  /// The tolerance for the field at which `mean` meets its own.
  double FieldTolerance(double tolerance) const;
};

/// The cache entries of aggregates: the matrix A, and their uncertainty under a posterior.
class AggregateParts {
 public:
  /// Refuses at once what is too large for memory, with so many observations.
  AggregateParts(Resources& resources, const Prior& model, const Aggregates& input,
                 Index observations);

  const SparseMatrix& matrix() const { return *matrix_.value; }

  /// Sets memory aside for the products with an operator of `prior`, and hands `solve` the problem.
  /// `drift` is G = (A X)ᵀ.
  AggregateUncertainty Compute(
      const PriorParts& prior, const Covariance& covariance, const MeasurementMatrix& measurement,
      const SparseMatrix& aggregates, Matrix drift, bool iterates,
      const std::function<AggregateUncertainty(const AggregateProblem&)>& solve) const;

  /// `posterior` names all that the uncertainty rests on but A, and `info` lists that.
  Cached<AggregateUncertainty> GetUncertainty(
      const Key& posterior, EntryInfo info,
      const std::function<AggregateUncertainty()>& compute) const;

  /// Adds what depends on the data.
  AggregateEstimate Estimate(const Vector& field, Cached<AggregateUncertainty> uncertainty) const;

 private:
  void Take(const Prior& model, const std::variant<Groups, AnyMatrix>& form);
  void TakeParts(const std::vector<Aggregates::OfPart>& parts);
  std::string Describe() const;
  double WorkBytes() const;

  Resources& resources_;
  const Prior model_;
  const bool with_covariance_;
  const bool with_averaging_kernel_;
  const Index observations_;
  Key key_;
  Cached<SparseMatrix> matrix_;
};

}  // namespace hcov

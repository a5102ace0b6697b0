#pragma once

#include <optional>
#include <variant>

#include "core/inference/aggregates.h"
#include "server/layers/prior.h"

namespace hcov::server {

/// Each has a value per point, or per time, and a default.
struct GroupsInput {
  std::optional<DenseInput> regions = {};
  std::optional<DenseInput> areas = {};
  std::optional<DenseInput> windows = {};
  std::optional<DenseInput> durations = {};
};

struct AggregatesInput {
  std::variant<GroupsInput, MatrixInput> form;
  bool with_covariance = true;
};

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
class AggregateLayers {
 public:
  /// Refuses at once what is too large for memory, with so many observations.
  AggregateLayers(Job& job, const ModelInput& model, const AggregatesInput& input,
                  Index observations);

  const SparseMatrix& matrix() const { return *matrix_.value; }

  /// For an operator of the layers given, and the drift G = (A X)ᵀ.
  AggregateProblem ProblemFor(const PriorLayers& layers, const Covariance& prior,
                              const SparseMatrix& measurement, const SparseMatrix& aggregates,
                              Matrix drift) const;
  /// Sets memory aside for the problem's products with its operator.
  Cache::Reservation ReserveProducts(const AggregateProblem& problem, bool iterates) const;

  /// `posterior` names all that the uncertainty rests on but A, and `info` lists that.
  Cached<AggregateUncertainty> GetUncertainty(
      const Key& posterior, EntryInfo info,
      const std::function<AggregateUncertainty()>& compute) const;

  /// Adds what depends on the data.
  AggregateEstimate Estimate(const Vector& field, Cached<AggregateUncertainty> uncertainty) const;

 private:
  std::string Describe() const;
  double WorkBytes() const;

  Job& job_;
  const ModelInput& model_;
  const bool with_covariance_;
  const Index observations_;
  Key key_;
  Cached<SparseMatrix> matrix_;
};

}  // namespace hcov::server

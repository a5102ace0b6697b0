#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "core/fit/likelihood.h"
#include "core/fit/several/terms.h"
#include "core/posterior/system/reduction.h"

namespace hcov {

/// The restricted likelihood of a sum of components, with its gradient and its average information.
/// It keeps the projections of the last trial, so only a new length or shape costs one. It refers
/// to its arguments.
class Scoring {
 public:
  /// `tolerance` is that of the log-likelihood over the number of observations.
  Scoring(const Resources& resources, const std::vector<SeenTerm>& terms, const Contrasts& data,
          double tolerance);

  /// Throws kNumerical if Ψ is singular.
  const SolvedTrial& Evaluate(const std::vector<Component>& components);

  /// At `components`, along the ways to each of `moved`, which lie one `step()` away.
  Slope SlopeOf(const std::vector<Component>& components,
                const std::vector<std::vector<Component>>& moved);
  double step() const;

  /// Measures what compression does to the log-likelihood here, and tightens later trials
  /// until that is well within the tolerance.
  void Settle(const std::vector<Component>& components);
  /// As last measured.
  double operator_error() const { return operator_error_; }

 private:
  /// H Q Hᵀ. That of a sparse matrix stays sparse.
  struct Signal {
    Matrix dense;
    SparseMatrix sparse;
  };
  /// The trace of P S, and S ξ.
  struct Contraction {
    double trace = 0;
    Vector product;
  };

  void TryToReduce();
  Signal Project(const Component& component);
  double NoiseOf(const std::vector<Component>& components) const;
  Contraction Contract(const Signal& signal, const Matrix& inverse) const;

  const Resources& resources_;
  const Context context_;
  const std::vector<SeenTerm>& terms_;
  const Contrasts& data_;
  const double tolerance_;
  const std::string what_;
  double operator_tolerance_;
  double operator_error_ = 0;
  std::optional<Reduction> reduction_;
  std::vector<MeasurementMatrix> seen_;  ///< Of each term, after the reduction if there is one.
  Lease room_;
  Index room_for_ = 0;
  Method method_ = Method::kDense;
  std::map<std::string, Signal> signals_;
  std::vector<std::pair<std::string, double>> last_;
  DenseTrial trial_;
};

}  // namespace hcov

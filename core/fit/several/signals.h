#pragma once

#include <map>
#include <string>
#include <vector>

#include "core/fit/likelihood.h"
#include "core/fit/several/terms.h"

namespace hcov {

/// H Q Hᵀ. That of a sparse matrix stays sparse.
struct Signal {
  Matrix dense;
  SparseMatrix sparse;

  void AddTo(Matrix& sum, double weight) const;
};

/// The likelihood of a sum of components. It keeps the projections of the last trial, so only a new
/// length or shape costs one. It refers to its arguments.
class TermLikelihood {
 public:
  /// `tolerance` is that of the log-likelihood over the number of observations, `count`.
  TermLikelihood(const Resources& resources, const std::vector<SeenTerm>& terms, Index count,
                 double tolerance);
  virtual ~TermLikelihood() = default;

  /// Throws kNumerical if the observations' covariance is singular.
  virtual Evaluation Evaluate(const std::vector<Component>& components) = 0;
  /// At `components`, along the ways to each of `moved`, which lie one `step()` away. Null if
  /// differences of values must stand in.
  using SlopeFinder = std::function<Slope(const std::vector<Component>& components,
                                          const std::vector<std::vector<Component>>& moved)>;
  virtual SlopeFinder Slopes() { return nullptr; }
  double step() const;

  /// Measures what compression does to the log-likelihood here, and tightens later trials
  /// until that is well within the tolerance.
  void Settle(const std::vector<Component>& components);
  /// As last measured.
  double operator_error() const { return operator_error_; }
  Method method() const { return method_; }

 protected:
  /// Drops all that rests on the projections.
  virtual void Forget() = 0;
  virtual Signal Project(const Component& component);
  /// Projects what is new among these, and drops the rest.
  const std::map<std::string, Signal>& SignalsOf(const std::vector<Component>& components);

  const Resources& resources_;
  const Context context_;
  const std::vector<SeenTerm>& terms_;
  const std::string what_;
  /// Of each term. They may be replaced by others with the same columns.
  std::vector<MeasurementMatrix> seen_;

 private:
  const Index count_;
  const double tolerance_;
  double operator_tolerance_;
  double operator_error_ = 0;
  Method method_ = Method::kDense;
  std::map<std::string, Signal> signals_;
};

}  // namespace hcov

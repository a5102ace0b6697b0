#pragma once

#include "core/posterior/system/data_system.h"
#include "core/solver/krylov.h"
#include "core/solver/problem.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// The system of values at sites, whose Ψ is A = Q + R. A Krylov method on the null space of Fᵀ
/// refines what a factored system gives, against an operator.
class SiteSystem final : public DataSystem {
 public:
  /// It refers to `sites`, and to `drift`, which is an orthonormal F. `definite` says whether the
  /// P of `approximate` is known to be positive definite on that null space.
  SiteSystem(const SolveProblem& sites, const Matrix& drift, const SolvePlan& plan,
             std::shared_ptr<const Covariance> covariance,
             std::shared_ptr<const FactoredSystem> approximate, bool definite)
      : sites_(sites),
        drift_(drift),
        plan_(plan),
        covariance_(std::move(covariance)),
        approximate_(std::move(approximate)),
        definite_(definite) {}

  const Covariance& covariance() const { return *covariance_; }
  const FactoredSystem& approximate() const { return *approximate_; }

  /// A x.
  Matrix Multiply(ConstMatrixRef x, const Context& context) const;
  /// The likely error of xᵀ A x for each column, given what Multiply made of them.
  Vector ErrorsOfForms(ConstMatrixRef x, ConstMatrixRef product, const Context& context) const;
  struct Iterated {
    Solution solution;
    Matrix product;                ///< A ξ
    Matrix residual;               ///< y − A ξ − F β
    double relative_residual = 0;  ///< To y less its trend, in the worst column.
    int iterations = 0;
    KrylovResult::Outcome outcome = KrylovResult::Outcome::kConverged;
  };
  /// Returns its best, whatever the outcome.
  Iterated Iterate(ConstMatrixRef y, double residual, const Context& context) const;
  /// Throws kNumerical if that is no solution.
  void RequireSolved(const Iterated& solved, double residual) const;

  Solution Solve(ConstMatrixRef y, double residual, const Context& context) const override;

 private:
  const SolveProblem& sites_;
  const Matrix& drift_;
  SolvePlan plan_;
  std::shared_ptr<const Covariance> covariance_;
  std::shared_ptr<const FactoredSystem> approximate_;
  bool definite_;
};

}  // namespace hcov

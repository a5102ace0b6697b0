#pragma once

#include <functional>
#include <memory>

#include "core/inference/kriging/problem.h"
#include "core/inference/saddle_system.h"
#include "core/solver/krylov.h"

namespace hcov {

/// An operator A at the sites, and an approximate inverse of [A F; Fᵀ 0]. It refers to the problem.
class SiteSystem {
 public:
  using Solution = SaddleSystem::Solution;

  /// From an approximate inverse M of A, by generalized least squares.
  SiteSystem(const KrigingProblem& problem, std::shared_ptr<const Covariance> covariance,
             std::shared_ptr<const Preconditioner> inverse, const Context& context);
  /// From a factorization on the null space of Fᵀ, which serves even where A is singular.
  SiteSystem(const KrigingProblem& problem, std::shared_ptr<const Covariance> covariance,
             std::shared_ptr<const SaddleSystem> saddle);

  const Covariance& covariance() const { return *covariance_; }

  /// A x.
  Matrix Multiply(ConstMatrixRef x, const Context& context) const;
  /// The likely error of xᵀ A x for each column, given what Multiply made of them.
  Vector ErrorsOfForms(ConstMatrixRef x, ConstMatrixRef product, const Context& context) const;
  /// The approximate inverse, times [y; g].
  Solution Approximate(ConstMatrixRef y, ConstMatrixRef g, const Context& context) const;

  struct Iterated {
    Solution solution;
    Matrix product;                ///< A ξ
    Matrix residual;               ///< y − A ξ − F β
    double relative_residual = 0;  ///< To y less its trend, in the worst column.
    int iterations = 0;
    KrylovResult::Outcome outcome = KrylovResult::Outcome::kConverged;
  };
  /// Solves for [y; 0] by a Krylov method on the null space of Fᵀ.
  Iterated Iterate(ConstMatrixRef y, const KrylovOptions& options, const Context& context) const;

  /// The approximate inverse makes of [c; x] the quadratic form cᵀ factor⁻¹ c − uᵀ core u, where
  /// u = [basisᵀ c; x].
  struct QuadraticForm {
    std::shared_ptr<const Factorization> factor;
    Matrix basis;
    Matrix core;
  };
  /// Only for a direct solver.
  QuadraticForm Form() const;

 private:
  Matrix WithoutTrend(Matrix y) const;

  const KrigingProblem& problem_;
  std::shared_ptr<const Covariance> covariance_;
  std::shared_ptr<const SaddleSystem> saddle_;
  std::shared_ptr<const Preconditioner> inverse_;
  Matrix solved_drift_;   ///< Z = M F
  Matrix inverse_schur_;  ///< (Fᵀ Z)⁻¹
};

/// Factors the whole system. Throws kNumerical if it is singular.
SaddleSystem FactorSaddle(const KrigingProblem& problem, const Covariance& covariance,
                          const Context& context);

}  // namespace hcov

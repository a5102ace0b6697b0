#pragma once

#include <memory>

#include "core/base/resources.h"
#include "core/fit/data.h"
#include "core/posterior/system/data_system.h"
#include "hcov/detail/answers.h"

// The restricted likelihood is the density of orthonormal contrasts. With Ψ = H Q Hᵀ + R, an
// orthonormal basis F of the drift, and P = Ψ⁻¹ − Ψ⁻¹F (FᵀΨ⁻¹F)⁻¹ FᵀΨ⁻¹, its logarithm is
// −½ [(n − p) log 2π + log |Ψ| + log |FᵀΨ⁻¹F| + yᵀP y].

namespace hcov {

struct Trial {
  Kernel kernel;
  double noise = 0;                   ///< The factor on FitData::noise_shape.
  std::vector<Kernel> products = {};  ///< Of the kernel, in the order in which they were written.
};

struct Evaluation {
  double log_determinant = 0;  ///< log |Ψ| + log |FᵀΨ⁻¹F|
  double quadratic = 0;        ///< yᵀP y
  double log_determinant_error = 0;
  double quadratic_error = 0;

  /// The log-likelihood of `scale` × Ψ, and its error.
  double Value(double degrees, double scale) const;
  double Error(double scale) const { return (log_determinant_error + quadratic_error / scale) / 2; }
};

class Likelihood {
 public:
  virtual ~Likelihood() = default;
  /// Throws kNumerical if Ψ is singular.
  virtual Evaluation Evaluate(const Trial& trial) = 0;
};

/// The DataSystem of a trial, and its solution for the data.
struct SolvedTrial {
  std::shared_ptr<const FactoredSystem> system;
  DataSystem::Solution solution;
  Evaluation evaluation;
  Method method = Method::kDense;
};

/// With the likelihood's terms, but for the error of its quadratic form.
SolvedTrial Evaluated(std::shared_ptr<const FactoredSystem> system, ConstVectorRef values,
                      DataSystem::Solution solution, Method method);

class DenseSystem;
class Reduction;

/// A trial whose system is factored densely: among the unknowns, if there is a reduction.
struct DenseTrial {
  SolvedTrial solved;
  std::shared_ptr<const DenseSystem> dense;
  Vector weights;  ///< Those of `dense`.
};

/// With a reduction, `psi` is that of the reduced observations, and R is `noise` times the one that
/// it was made for. Throws kNumerical if rounding would lead a search astray.
DenseTrial SolveDensely(Matrix psi, const Contrasts& data, const Reduction* reduction, double noise,
                        Method method, const Context& context);

class ExactLikelihood : public Likelihood {
 public:
  /// Evaluates with a measured error, and tightens later evaluations if that is too large. The
  /// functions below are for the trial that was settled last, with no evaluation since.
  virtual Evaluation Settle(const Trial& trial) = 0;
  const SolvedTrial& solved() const { return solved_; }
  /// For the observations that are present; 0 folds leave one out. Call it last.
  virtual CrossValidation Validate(Index folds) = 0;

 protected:
  SolvedTrial solved_;
};

/// What exact likelihoods work with. It must outlive them.
struct LikelihoodSetting {
  const FitData& data;
  Method method;
  double tolerance;  ///< Of the log-likelihood, over the number of observations.
  const Reserver& reserve;
  const Context& context;
};

/// From a Cholesky factor of all of Ψ.
std::unique_ptr<ExactLikelihood> DenseLikelihood(const LikelihoodSetting& setting);

/// From a compressed factorization, for values at points with independent noise.
std::unique_ptr<ExactLikelihood> FactoredLikelihood(const LikelihoodSetting& setting);

/// Vecchia's approximation for the same data: each small group of points is conditioned on the
/// earlier points that are nearest to it in `frame`, which has a row per point. A sketch has fewer
/// neighbours, and a weighted sample of the groups.
std::unique_ptr<Likelihood> VecchiaLikelihood(const FitData& data, const Matrix& frame, bool sketch,
                                              const Context& context);

/// Takes the drift out, given log |Ψ| and [F y]ᵀ Ψ⁻¹ [F y]. Ψ may be indefinite.
Evaluation Restrict(double log_determinant, const Matrix& gram);

}  // namespace hcov

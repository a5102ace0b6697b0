#pragma once

#include <memory>
#include <optional>
#include <span>

#include "core/base/archive.h"
#include "core/kalman/dynamics.h"

namespace hcov {

/// What a basis is checked for: the errors of the first so many steps.
inline constexpr Index kReducedHorizon = 4096;

/// How far a filter has come.
struct Elapsed {
  Index steps = 0;
  double initial_scale = 0;
  std::span<const double> intervals = {};  ///< Of the first steps. The others took 1.
};

/// A sequence over the age j of a disturbance: listed at first, and geometric from then on.
struct AgeSeries {
  Vector head = Vector::Zero(1);
  double ratio = 0;

  double At(Index age) const;
  /// What the disturbances of all steps add up to.
  double Accumulated(const Elapsed& elapsed) const;
};

/// What F does outside a basis V, measured on random vectors in the full space.
struct Outside {
  /// The share of Q⊥, the part of Q outside V, that F leaves after j steps.
  AgeSeries surviving;
  /// The same, weighted by how far F has changed its shape.
  AgeSeries reshaped;
  /// Entry t: the share of the variance that F has carried out of V in the first t steps.
  Vector escaped = Vector::Zero(1);

  double Escaped(Index steps) const { return escaped(std::min(steps, escaped.size() - 1)); }
};

/// A = Vᵀ F V. It has one of these three forms.
struct ReducedTransition {
  Vector diagonal = {};
  Matrix dense = {};
  std::shared_ptr<const SparseMatrix> whole = nullptr;

  /// A x and Aᵀ x.
  Matrix Carry(ConstMatrixRef x, const Context& context) const;
  Matrix CarryBack(ConstMatrixRef x) const;
  /// P = A P Aᵀ + interval × process.
  void Predict(Matrix& covariance, const Matrix& process, double interval,
               const Context& context) const;
};

/// Dynamics projected on an orthonormal basis V. A covariance is V P Vᵀ + g(t) (Q − V Vᵀ Q V Vᵀ),
/// for a small P and a number g, and a like term for C. That is exact if F is a multiple of I and V
/// spans Hᵀ, Q Hᵀ and C Hᵀ.
class ReducedSpace {
 public:
  /// What becomes of Q, or of C.
  struct Portion {
    Matrix inside = {};    ///< Vᵀ Q V
    Vector left_out = {};  ///< The diagonal of Q − V Vᵀ Q V Vᵀ.
    Outside outside = {};
  };

  /// The whole space, in which nothing is approximated.
  ReducedSpace(const Dynamics& dynamics, const Context& context);
  ReducedSpace(const Dynamics& dynamics, Matrix basis, const Context& context);
  ReducedSpace(const Dynamics& dynamics, Reader& reader);
  /// Not for the whole space.
  void Save(Writer& writer) const;

  bool is_whole() const { return transition_->whole != nullptr; }
  Index rank() const { return process().rows(); }
  const Matrix& basis() const { return basis_; }
  /// That of Q, and then that of C if there is one.
  const std::vector<Portion>& portions() const { return portions_; }
  const Matrix& process() const { return portions_[0].inside; }
  const Outside& outside() const { return portions_[0].outside; }
  double truncation() const { return truncation_; }
  std::size_t bytes() const;

  /// P at step 0.
  Matrix Initial(double initial_scale) const;
  /// The filter's own. The basis is turned to make it diagonal if F is symmetric.
  const std::shared_ptr<const ReducedTransition>& transition() const { return transition_; }
  ReducedTransition Reduce(std::shared_ptr<const SparseMatrix> transition) const;
  /// H V.
  Matrix Observe(const SparseMatrix& measurement) const;
  /// V x.
  Matrix Expand(ConstMatrixRef x) const;
  /// The factor by now on what lies outside the basis of a portion.
  double Weight(std::size_t portion, const Elapsed& elapsed,
                AgeSeries Outside::* series = &Outside::surviving) const;
  /// The variance of each unknown outside the basis.
  Vector Remainder(const Elapsed& elapsed, AgeSeries Outside::* series) const;
  /// The variance of each unknown by now, given its P.
  Vector Variance(const Matrix& covariance, const Elapsed& elapsed) const;

 private:
  Matrix basis_;
  std::vector<Portion> portions_;
  std::shared_ptr<const ReducedTransition> transition_;
  double truncation_ = 0;
};

/// What a measurement update leaves besides the covariance.
struct ReducedGain {
  Matrix gain;        ///< K = P Hᵀ S⁻¹.
  Matrix innovation;  ///< Its lower triangle is the Cholesky factor of S = H P Hᵀ + R.
};

/// P = P − K S Kᵀ. Throws kNumerical if S is singular.
ReducedGain UpdateCovariance(Matrix& covariance, const Matrix& seen, const Matrix& noise,
                             const Context& context);

/// b = S⁻¹ b, given the Cholesky factor of S.
void SolveInnovation(const Matrix& factor, MatrixRef b);

}  // namespace hcov

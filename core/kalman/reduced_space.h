#pragma once

#include <memory>

#include "core/base/archive.h"
#include "core/kalman/dynamics.h"

namespace hcov {

/// What a basis is checked for: the errors of the first so many steps.
inline constexpr Index kReducedHorizon = 4096;

/// A sequence over the age j of a disturbance: listed at first, and geometric from then on.
struct AgeSeries {
  Vector head = Vector::Zero(1);
  double ratio = 0;

  double At(Index age) const;
  /// What the disturbances of so many steps add up to, with the initial one weighted by `scale`.
  double Accumulated(Index steps, double scale) const;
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

/// Dynamics projected on an orthonormal basis V. A covariance is V P Vᵀ + g(t) (Q − V Vᵀ Q V Vᵀ),
/// for a small P and a number g. That is exact if F is a multiple of I and V spans Hᵀ and Q Hᵀ.
class ReducedSpace {
 public:
  /// The whole space, in which nothing is approximated.
  ReducedSpace(const Dynamics& dynamics, const Context& context);
  ReducedSpace(const Dynamics& dynamics, Matrix basis, const Context& context);
  ReducedSpace(const Dynamics& dynamics, Reader& reader);
  /// Not for the whole space.
  void Save(Writer& writer) const;

  bool is_whole() const { return whole_transition_ != nullptr; }
  Index rank() const { return process_.rows(); }
  const Matrix& basis() const { return basis_; }
  /// Vᵀ Q V.
  const Matrix& process() const { return process_; }
  const Outside& outside() const { return outside_; }
  /// The diagonal of Q − V Vᵀ Q V Vᵀ.
  const Vector& left_out() const { return left_out_; }
  double truncation() const { return truncation_; }
  std::size_t bytes() const;

  /// H V.
  Matrix Observe(const SparseMatrix& measurement) const;
  /// V x.
  Matrix Expand(ConstMatrixRef x) const;
  /// A x, where A = Vᵀ F V.
  Matrix Carry(ConstMatrixRef x, const Context& context) const;
  /// P = A P Aᵀ + Vᵀ Q V.
  void Predict(Matrix& covariance, const Context& context) const;
  /// The variance of each unknown at this step, given its P.
  Vector Variance(const Matrix& covariance, Index step, double initial_scale) const;

 private:
  Matrix basis_;
  Matrix process_;
  // One of these three is A. The basis is turned to make it diagonal if F is symmetric.
  Vector diagonal_transition_;
  Matrix dense_transition_;
  std::shared_ptr<const SparseMatrix> whole_transition_;
  Vector left_out_;
  double truncation_ = 0;
  Outside outside_;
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

/// The rows of H that have an observation in this row of a series.
Indices ObservedAt(ConstMatrixRef series, Index row);

}  // namespace hcov

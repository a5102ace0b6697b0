#pragma once

#include "core/kalman/walk_step.h"

// The covariance of a walk whose H is fixed: P = a Q − Q Hᵀ D H Q, and so P Hᵀ = Q Hᵀ G. Its mean
// is s₀ + Q Hᵀ ξ. Several ξ, the columns of `weights`, can follow their own data at once. With an
// initial covariance, a Q + C stands for a Q, and [Q Hᵀ, C Hᵀ] for Q Hᵀ.

namespace hcov {

/// D = factor * factorᵀ.
struct WalkFactor {
  Matrix factor;
  /// Of what each column takes from a variance, at least this multiple is left.
  Vector left;
};

/// For steps with the basis's R and with all the data or none: D = V diag(d) Vᵀ, G = V diag(g) V⁻¹.
class DiagonalCovariance {
 public:
  DiagonalCovariance(Index size, double initial_scale, bool is_kept);
  /// d and g depend on V through λ and ρ alone. If those have changed, the steps are taken again.
  DiagonalCovariance(Reader& reader, const WalkHeader& header, const WalkBasis& basis);
  void Save(const WalkBasis& basis, Writer& writer) const;

  double scale() const { return scale_; }
  /// Whether the record of its steps is still short.
  bool has_room() const;

  void Predict(Index steps, double interval);
  /// Takes these steps. `residuals` has a column for each: the data of the first ξ less H Q Hᵀ ξ as
  /// it is now. The others have the same residuals at each step, `steady`. Returns the change of
  /// them all.
  Matrix Update(const WalkBasis& basis, const FilterSteps& steps, const Matrix& residuals,
                const Matrix& steady);
  /// Takes in the later data, and returns the change of each ξ.
  Matrix Smooth(const WalkBasis& basis, const Adjoint& later);

  /// d
  Vector Spent(const WalkBasis& basis) const;
  WalkFactor Factor(const WalkBasis& basis) const;
  /// G.
  Matrix Cross(const WalkBasis& basis) const;
  std::size_t bytes() const { return 2 * BytesOf(runs_) + 2 * BytesOf(cross_); }

 private:
  void Record(Index run, double interval);
  /// Returns the variance of each mode's innovation, and its gain.
  std::pair<Vector, Vector> Step(const WalkBasis& basis, double interval);

  bool is_kept_ = true;
  double initial_scale_;
  double scale_;
  Indices runs_;  ///< Counts of steps with data, and negated counts of steps without.
  Vector cross_;  ///< g
  Vector spent_;  ///< d
  std::vector<double> intervals_;  ///< Of the steps of each run.
};

/// For any rows and any R, at O(n³) a step. D grows as the cube of the steps where H Q Hᵀ is nearly
/// singular, and its rounding would swamp the rest, so a square root of it is kept.
class CoupledCovariance {
 public:
  /// At step 0.
  CoupledCovariance(const WalkModel& model, double initial_scale);
  CoupledCovariance(const WalkBasis& basis, const DiagonalCovariance& diagonal);
  CoupledCovariance(Reader& reader, const WalkModel& model);
  void Save(const WalkBasis& basis, Writer& writer) const;

  double scale() const { return scale_; }
  Index updates() const { return updates_; }

  void Predict(Index steps, double interval);
  /// Takes one step. `residuals` has a column for each ξ. Returns their change.
  Matrix Update(const WalkModel& model, const Noise& noise, const FilterSteps& step,
                const Matrix& residuals, const Context& context);
  Matrix Smooth(const WalkBasis& basis, const Adjoint& later);

  WalkFactor Factor(const WalkBasis& basis) const;
  std::size_t bytes() const { return BytesOf(cross_) + BytesOf(root_); }

 private:
  double scale_;
  Index updates_ = 0;
  Matrix cross_;  ///< G
  Matrix root_;   ///< D = root_ᵀ root_
};

}  // namespace hcov

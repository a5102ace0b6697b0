#pragma once

#include "core/model/observations.h"
#include "core/model/prior_parts.h"
#include "core/nonlinear/error_weights.h"
#include "core/nonlinear/field_map.h"
#include "core/posterior/errors/yardstick.h"
#include "hcov/detail/drift.h"

namespace hcov {

/// A checked nonlinear inversion: y = h(z) + v, where h is the forward model after the transform.
/// It refers to its arguments.
class NonlinearProblem {
 public:
  NonlinearProblem(Resources& request, const Prior& checked, const ForwardModel& forward,
                   const Survey& given, const Data& data, const NonlinearOptions& options);

  Index size() const { return model.size(); }
  Index rows() const { return observations.values().size(); }
  /// Whether the data are linear in the field s, and whether they are so in z too.
  bool has_fixed_h() const { return !forward_.run; }
  bool is_linear() const { return has_fixed_h() && map.is_identity(); }
  bool needs_differences() const { return forward_.run && !forward_.jacobian; }
  Index forward_runs() const { return runs_; }
  /// How many fields to hold in one block.
  Index BlockWidth() const;

  /// h(z) for each column, with zeros in the missing rows, and NaN if it failed.
  Matrix Predict(ConstMatrixRef z);
  /// y − h, with zeros in the missing rows.
  Vector Residual(const Vector& predicted) const;
  /// ½ rᵀ R⁻¹ r; infinite for a run that failed.
  double Misfit(const Vector& predicted) const;
  /// J times each column, by a run at `size` prior deviations from z. If that fails, it tries the
  /// other side, and then gives NaN.
  Matrix Differences(const Vector& z, const Vector& predicted, ConstMatrixRef directions,
                     double size);
  /// That of h. A matrix comes as scratch.
  Jacobian JacobianAt(const Vector& z);
  /// The matrix behind the products that the last call of JacobianAt gave.
  AnyMatrix Form(const Vector& z);

  Yardstick YardstickOf(const Vector& z) const { return {edges_, z, prior_mean}; }
  /// An operator of Q, at least this accurate.
  Cached<Covariance> GetOperator(double tolerance) const;
  /// For each unknown, the root mean square of the prior deviations in its block, or else 1.
  const Vector& Deviations() const;

  Resources& resources;
  const Prior& model;
  const Survey& survey;
  const FieldMap map;
  const Observations observations;
  const Vector prior_mean;
  const ErrorWeights weights;
  const Drift drift;
  /// Its basis is orthonormal, and its `to_user` gives coefficients of the basis of `drift`.
  const Drift orthonormal;
  double step_tolerance = model.tolerance;  ///< Of the linear inversions so far.

 private:
  AnyMatrix ScaledCopy(const MeasurementMatrix& h, const Vector& slopes) const;

  const ForwardModel& forward_;
  const Indices edges_;
  std::shared_ptr<const MeasurementMatrix> fixed_;
  std::optional<Products> products_;
  Index runs_ = 0;
  mutable Vector deviations_;
};

}  // namespace hcov

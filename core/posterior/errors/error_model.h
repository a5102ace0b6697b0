#pragma once

#include <functional>
#include <utility>

#include "core/posterior/errors/probes.h"
#include "core/posterior/errors/variance_error.h"
#include "hcov/detail/projection.h"

namespace hcov {

/// The promise on variances covers the worst unknown, which a sample seldom holds.
inline constexpr double kWorstToSampled = 8;
inline constexpr Index kCheckedVariances = 16;

/// Rounding in Ψ moves a variance with the gains λ by about Σⱼ roundingⱼ λⱼ².
Vector RoundingOfRows(const Matrix& signal_covariance);

/// What some columns of H Q give at their unknowns.
struct Gains {
  Matrix weights;    ///< Kᵀ, with a row per row of H.
  Vector explained;  ///< What the data take from each prior variance.
};
using GainSolver = std::function<Gains(const Indices& unknowns, const Matrix& cross)>;

/// First-order errors of the answers from a projection, measured at probes. It refers to the
/// projection.
class ErrorModel {
 public:
  /// `respond` takes errors in the data to the weights and the fields that the gain makes of them.
  /// `rounding` is the RoundingOfRows of the projection.
  ErrorModel(const Projection& projection, const Indices& present, Vector rounding,
             const std::function<std::pair<Matrix, Matrix>(const Matrix&)>& respond,
             const Context& context);

  const Reach& reach() const { return reach_; }
  const Probes& probes() const { return probes_; }
  /// The probes' rows of the exact Q Hᵀ.
  const Matrix& exact() const { return exact_; }

  /// The unknowns whose variance is worth a check, and the error of each.
  struct Checked {
    Indices unknowns;
    Vector errors;
    Matrix gains;
  };
  /// `priors` are those that the errors count against, and `explained` is what the operator took
  /// from the variances. Where sampled rows cannot vouch for `tolerance`, exact sums have a say.
  Checked CheckVariances(const Vector& variances, const Vector& priors, const Vector& explained,
                         const GainSolver& solve, double tolerance, const Context& context) const;

  /// What rounding, and a projection from elsewhere, do to variances with these gains.
  Vector ErrorsOfSignal(const Matrix& gains) const;

  std::size_t bytes() const;

 private:
  Vector SampleErrorsInData(const Matrix& gains, const Context& context) const;

  const Projection& projection_;
  Vector rounding_;
  Reach reach_;
  Probes probes_;
  Matrix exact_;
  Eigen::VectorXf exposures_;  ///< The square of each unknown's response to the trial.
};

}  // namespace hcov

#pragma once

#include <optional>

#include "core/fit/maximize.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/points.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// The observations that are present, as every likelihood takes them.
struct FitData {
  /// Refuses a kernel that is no covariance, a drift that the observations
  /// do not determine, and observations that the drift leaves nothing of.
  explicit FitData(const FitProblem& problem);

  Index size() const { return values.size(); }
  Index terms() const { return drift.cols(); }
  /// The number of contrasts: combinations of observations that the drift does not reach.
  double degrees() const { return static_cast<double>(size() - terms()); }

  /// Refuses observations that are sure to make the matrix singular, given which have noise.
  void CheckNoiseFree(bool has_noise) const;
  /// Takes coefficients of `drift` for `values` to those of Drift::basis() for the observations.
  Vector BasisCoefficients(const Vector& coefficients) const;

  Indices present;
  /// The sites of the observations, or with a measurement the unknowns.
  Points points;
  Vector scale;                             ///< Of the sites; empty with a measurement.
  std::optional<SparseMatrix> measurement;  ///< H diag(scale).

  /// R = factor × shape. For scalar noise the shape is the identity, and the factor its variance.
  Vector noise_shape;
  Matrix full_noise_shape;  ///< Empty unless R is a matrix.
  double given_noise = 1;

  Matrix drift;   ///< An orthonormal basis of H X.
  Vector values;  ///< Less their projection on the drift.

  /// The mean variance of an observation under a constant field of variance 1.
  double gain = 1;
  /// Sets of observations at one site.
  std::vector<Indices> repeats;

 private:
  void TakeNoise(const Noise& noise, Index count);
  void RemoveDrift(const FitProblem& problem);

  Matrix to_drift_;
  Vector projection_;
};

}  // namespace hcov

#pragma once

#include <optional>

#include "core/fit/maximize.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/points.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// The observations that are present, less what the drift can explain.
struct Contrasts {
  Index size() const { return values.size(); }
  Index terms() const { return drift.cols(); }
  /// The number of contrasts: combinations of observations that the drift does not reach.
  double degrees() const { return static_cast<double>(size() - terms()); }

  /// `seen` is H X and `row_sums` is AbsoluteRowSums, for the rows that are present. Refuses a
  /// drift that they do not determine, and observations that it leaves nothing of.
  void RemoveDrift(const Vector& observations, const Drift& trend, const Matrix& seen,
                   const Vector& row_sums);
  /// Takes coefficients of `drift` for `values` to those of Drift::basis() for the observations.
  Vector BasisCoefficients(const Vector& coefficients) const;

  Indices present = {};
  Matrix drift = {};   ///< An orthonormal basis of H X.
  Vector values = {};  ///< Less their projection on the drift.
  Matrix to_drift = {};
  Vector projection = {};
};

/// Refuses observations that are too few for the drift.
Indices PresentForFit(const Vector& observations, const Drift& drift);

/// The observations of one kernel, as its likelihoods take them.
struct FitData : Contrasts {
  /// Refuses a kernel that is no covariance, and what RemoveDrift does.
  explicit FitData(const FitProblem& problem);

  /// Refuses observations that are sure to make the matrix singular, given which have noise.
  void CheckNoiseFree(bool has_noise) const;

  /// The sites of the observations, or with a measurement the unknowns.
  Points points;
  Vector scale;                             ///< Of the sites; empty with a measurement.
  std::optional<SparseMatrix> measurement;  ///< H diag(scale).

  /// R = factor × shape. For scalar noise the shape is the identity, and the factor its variance.
  Vector noise_shape;
  Matrix full_noise_shape;  ///< Empty unless R is a matrix.
  double given_noise = 1;

  /// The mean variance of an observation under a constant field of variance 1.
  double gain = 1;
  /// Sets of observations at one site.
  std::vector<Indices> repeats;

 private:
  void TakeNoise(const Noise& noise, Index count);
};

}  // namespace hcov

#pragma once

#include <memory>

#include "core/inference/drift.h"
#include "core/inference/mean.h"
#include "core/inference/projection.h"
#include "core/inference/variance_error.h"
#include "core/operator/noise.h"

namespace hcov {

struct AggregateGains;
class ErrorModel;
struct Gains;
class SaddleSystem;

/// An operator tolerance with which to begin TightenUntil for an inversion. `variance_scale` is
/// the square of the largest per-unknown scale, or 1.
double FirstOperatorTolerance(const Points& points, const Kernel& kernel, double variance_scale,
                              const SparseMatrix& measurement, const Noise& noise,
                              double tolerance);

/// The factored system of a geostatistical inversion, y = H s + v with s ~ N(s₀ + Xβ, Q) and
/// v ~ N(0, R). It does not depend on the data. Immutable.
class Posterior {
 public:
  /// `present` lists the rows of H that have an observation, ascending. Refuses a drift that they
  /// cannot identify and repeated rows without noise; throws kNumerical if the system is singular.
  Posterior(std::shared_ptr<const Projection> projection, const Noise& noise, Drift drift,
            Indices present, const Context& context);
  /// For LoadPosterior and SavePosterior.
  Posterior(Reader& reader, std::shared_ptr<const Projection> projection, Noise noise, Drift drift,
            Indices present, const Context& context);
  void Save(Writer& writer) const;
  ~Posterior();

  // An estimate from sampled rows that comes near `tolerance` is measured again by exact sums,
  // where those are quick.

  /// `observations` has an entry per row of H. `prior_mean` is s₀; empty stands for zero.
  PosteriorMean Mean(ConstVectorRef observations, ConstVectorRef prior_mean, const Context& context,
                     double tolerance = 1) const;

  /// `innovations` has a row per row of H; those without an observation do not count.
  Corrections Correct(ConstMatrixRef innovations, double tolerance, const Context& context) const;

  /// Throws kNumerical if a variance is negative by more than its estimated error.
  PosteriorVariance Variance(const Context& context, double tolerance = 1) const;

  /// An AggregateSolver, for C = H Q Aᵀ and G = (A X)ᵀ. Throws kNumerical unless the system is
  /// definite.
  AggregateGains GainsOfAggregates(ConstMatrixRef cross, ConstMatrixRef drift,
                                   const Context& context) const;

  /// The trace of the averaging kernel K H. Throws likewise.
  double SignalDegreesOfFreedom(const Context& context) const;

  const Projection& projection() const { return *projection_; }
  const Drift& drift() const { return drift_; }
  /// Memory held, less that of the projection.
  std::size_t bytes() const;

 private:
  struct Fields;

  void ModelErrors(const Context& context);
  Gains GainsAt(const Indices& unknowns, const Matrix& cross) const;
  Fields FieldsOf(ConstMatrixRef innovations, const Context& context) const;
  double ErrorOf(const Fields& fields, ConstMatrixRef innovations, const Vector& sizes,
                 double tolerance, const Context& context) const;
  void RequireDefinite() const;
  Vector Explained(const Context& context) const;

  std::shared_ptr<const Projection> projection_;
  Noise noise_;
  Drift drift_;
  Indices present_;
  std::unique_ptr<const SaddleSystem> system_;
  std::unique_ptr<const ErrorModel> errors_;
  Matrix probe_gains_;  ///< Kᵀ, a column per probe of the field.
};

}  // namespace hcov

#pragma once

#include <memory>

#include "hcov/detail/answers.h"
#include "hcov/detail/drift.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/projection.h"

namespace hcov {

struct AggregateGains;
class ErrorModel;
struct Gains;
class DenseSystem;
struct Corrections;
class Yardstick;

/// The factored system of a geostatistical inversion, y = H s + v with s ~ N(s₀ + Xβ, Q) and
/// v ~ N(0, R). It does not depend on the data. Immutable.
class Posterior {
 public:
  /// `present` lists the rows of H that have an observation, ascending. Refuses a drift that they
  /// cannot identify and repeated rows without noise; throws kNumerical if the system is singular.
  /// `signal` is H Q Hᵀ, if it has been taken from the projection, to be factored in place.
  Posterior(std::shared_ptr<const Projection> projection, const Noise& noise, Drift drift,
            Indices present, const Context& context, Matrix signal = {});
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

  /// The same in steps. What the data take from each prior variance is the sum of so many `parts`,
  /// each of which costs its share of the whole. These throw kNumerical unless the system is
  /// definite.
  Vector Explained(Index part, Index parts, const Context& context) const;
  PosteriorVariance VarianceFrom(const Vector& explained, double tolerance,
                                 const Context& context) const;

  /// An AggregateSolver, for C = H Q Aᵀ and G = (A X)ᵀ. Throws kNumerical unless the system is
  /// definite.
  AggregateGains GainsOfAggregates(ConstMatrixRef cross, ConstMatrixRef drift,
                                   const Context& context) const;

  /// The trace of the averaging kernel K H. Throws likewise.
  double SignalDegreesOfFreedom(const Context& context) const;

  const Projection& projection() const { return *projection_; }
  const Drift& drift() const { return drift_; }
  const Noise& noise() const { return noise_; }
  /// On the rows that are present.
  const DenseSystem& system() const { return *system_; }
  /// Throws kNumerical unless it is.
  void RequireDefinite() const;
  /// Memory held, less that of the projection.
  std::size_t bytes() const;

 private:
  struct Fields;

  void ModelErrors(Vector rounding, const Context& context);
  Gains GainsAt(const Indices& unknowns, const Matrix& cross) const;
  Fields FieldsOf(ConstMatrixRef innovations, const Context& context) const;
  double ErrorOf(const Fields& fields, ConstMatrixRef innovations, const Yardstick& yardstick,
                 double tolerance, const Context& context) const;

  std::shared_ptr<const Projection> projection_;
  Noise noise_;
  Drift drift_;
  Indices present_;
  std::unique_ptr<const DenseSystem> system_;
  std::unique_ptr<const ErrorModel> errors_;
  Matrix probe_gains_;  ///< Kᵀ, a column per probe of the field.
};

}  // namespace hcov

#pragma once

#include "core/base/random.h"
#include "core/operator/exact_rows.h"
#include "core/operator/measurement_matrix.h"
#include "core/posterior/errors/yardstick.h"
#include "hcov/detail/covariance.h"
#include "hcov/detail/noise.h"

// Where an operator is compared with exact entries. For weights ξ the field errs by e = E Hᵀ ξ, the
// predicted data by H e, and so the mean by e − K H e, with K the gain. Both parts may sit on a few
// unknowns, so probes are drawn by where the gain and the scale have their weight.

namespace hcov {

/// An estimate from probes that comes nearer to the tolerance is measured again by exact sums.
inline constexpr double kTrustedShare = 0.3;

/// Whether nothing in the operator is compressed.
bool ErrsByRoundingAlone(const Covariance& prior);

/// How much of the prior each row of H sees. With s from Entries::Scales, no change of units alters
/// an error of e / s under a row, or what the gain makes of it.
struct Reach {
  Reach() = default;
  /// Rows other than those `present` reach nothing.
  Reach(const Entries& exact, const MeasurementMatrix& h, const Indices& present);

  /// What a unit error under each row does to its datum. Compression errs smoothly, as if it never
  /// changed sign along a row; rounding does not.
  const Vector& For(const Covariance& prior) const;
  /// Such errors with random signs, a column for each trial.
  Matrix Trials(Index count) const;
  /// The size of errors in the data over the sums, in the rows where `emphasis` has its weight.
  double UnitError(ConstVectorRef errors, ConstVectorRef emphasis) const;
  /// What the rounding of Q's entries does to λᵀ H Q Hᵀ λ, for each column λ.
  Vector Rounding(ConstMatrixRef gains) const;

  Vector sums;       ///< Σᵢ |H(j, i)| sᵢ
  Vector norms;      ///< The 2-norms of the same terms.
  double entry = 0;  ///< The size of Q(i, k) / (sᵢ sₖ) under H.
};

/// Unknowns under the rows of H: under all rows alike, and under those with large weights.
class RowProbes {
 public:
  RowProbes() = default;
  /// `scales` is s, and `weights` has a row per row of H.
  RowProbes(const MeasurementMatrix& h, const Vector& scales, const Reach& reach,
            ConstMatrixRef weights, Index count);

  const Indices& unknowns() const { return unknowns_; }
  /// The row of H that each was drawn under.
  const Indices& rows() const { return rows_; }

  /// The size of e / s, from e at the probes: over all of them, or over the rows that count most if
  /// it is larger there. `emphasis` says how much a unit error in each one's datum counts.
  double UnitError(ConstVectorRef errors, ConstVectorRef emphasis) const;

  /// A bound on λᵀ H e for each column λ of `gains`, given its e at the probes.
  Vector ThroughData(ConstMatrixRef errors, ConstMatrixRef gains, const Vector& row_sums) const;

 private:
  Indices unknowns_;
  Indices rows_;
  Vector scales_;
  Vector shares_;  ///< The row's reach, over the root of its chance.
};

/// Probes for the error of a mean.
class Probes {
 public:
  Probes() = default;
  /// From some weights ξ and the fields that they give, which should include trials.
  Probes(const Entries& exact, const MeasurementMatrix& h, const Reach& reach,
         ConstMatrixRef weights, ConstMatrixRef fields);

  /// The same probes, for errors in the field in the units of Yardstick::Norm.
  Probes Against(const Yardstick& yardstick) const;

  /// First those that stand for the field, then those under H.
  const Indices& unknowns() const { return unknowns_; }
  const RowProbes& under_rows() const { return under_rows_; }
  Index in_field() const { return shares_.size(); }
  /// The share of its block of the field that each of the first kind stands for.
  const Vector& shares() const { return shares_; }

  /// The root mean square over the field, from values at the probes, with columns counting alike.
  double InField(ConstMatrixRef values) const;
  /// The same for the error of Q Hᵀ ξ, and no less than the rounding of its terms. Exact entries
  /// share that with an exact operator, so no comparison shows it.
  double ErrorInField(ConstVectorRef errors, ConstVectorRef weights, const Reach& reach) const;
  /// As RowProbes::UnitError, from e at all probes, and no less than the rounding of the terms of
  /// ξ. `emphasis` has an entry per row of H.
  double UnderRows(ConstVectorRef errors, ConstVectorRef weights, ConstVectorRef emphasis,
                   const Reach& reach) const;

 private:
  Indices unknowns_;
  Vector shares_;
  RowProbes under_rows_;
  // Root mean squares of Q(i, k) / sₖ for k under H: at each probe of the field, and over sᵢ at
  // others under H.
  Vector entries_in_field_;
  double entry_under_rows_ = 0;
};

/// Errors like those that a compressed R makes in its product with these weights.
Vector NoiseErrors(const Noise& noise, ConstVectorRef weights);

/// Entries of ±1.
Matrix RandomSigns(Index rows, Index columns, std::uint64_t seed);

}  // namespace hcov

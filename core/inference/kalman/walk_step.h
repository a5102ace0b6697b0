#pragma once

#include <cstdint>
#include <limits>

#include "core/base/random.h"
#include "core/inference/kalman/walk.h"

// What the forms of a random walk share.

namespace hcov {

inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

/// How many made-up errors are carried through the steps, to see what becomes of real ones.
inline constexpr Index kTrials = 4;

/// So few trials, and a sample of the unknowns, can fall short of the errors by these factors.
inline constexpr double kMeanMargin = 3;
inline constexpr double kVarianceMargin = 3;

/// The numbers are part of a stored filter.
enum class WalkForm : std::uint8_t { kDiagonal = 1, kCoupled = 2, kDowndate = 3 };

void WriteWalkHeader(const WalkModel& model, WalkForm form, Writer& writer);

/// Refuses steps that do not suit their H and R, or else those of the basis.
void CheckWalkSteps(const WalkBasis& basis, const FilterSteps& steps);
void CheckForecast(Index steps);
/// Refuses the step that led to this mean unless it is finite.
void CheckNoOverflow(ConstMatrixRef mean);

/// Entries of ±1.
Matrix RandomSigns(Index rows, Index columns, std::uint64_t seed);
/// A column for each trial: an error in the data as large as a unit error under each row of H.
Matrix TrialErrors(const Vector& row_sums);

/// The Cholesky factor of H P Hᵀ + R in the rows present, given H P Hᵀ in those rows.
Matrix FactorInnovation(const Matrix& predicted, const Noise& noise, IndexSpan present,
                        const Context& context);

/// The likely error of each entry of `exact` * `weights`, when an operator with this error at the
/// probes computes it.
Vector ProbeErrors(const Matrix& exact, const Matrix& probe_error, const Vector& weights);

/// prior − explained, with `error` as the largest error of an entry, and rounding besides. `least`
/// is a bound from below that is free of cancellation. Throws kNumerical if an entry is negative
/// beyond its error.
FilterField SubtractVariance(const Vector& prior, const Vector& explained, const Vector& least,
                             double error);

}  // namespace hcov

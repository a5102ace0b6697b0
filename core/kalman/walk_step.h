#pragma once

#include <cstdint>

#include "core/kalman/walk.h"

// What the forms of a random walk share.

namespace hcov {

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

/// The Cholesky factor of H P Hᵀ + R in the rows present, given H P Hᵀ in those rows.
Matrix FactorInnovation(const Matrix& predicted, const Noise& noise, IndexSpan present,
                        const Context& context);

/// Turns what the data explain into prior − explained, and returns the error estimate: `errors`,
/// and rounding besides. `least` is a bound from below that is free of cancellation, or empty.
/// Throws kNumerical if an entry is negative beyond its error.
double SubtractVariance(const Vector& prior, Eigen::Ref<Vector> explained, const Vector& least,
                        const Vector& errors, double tolerance);

/// The totals of a walk, from their means and from their variances before and after the data.
/// `errors` are those of the latter.
Moments TotalsOf(const Filter& state, const Totalling& totalling, const Vector& means,
                 const Vector& prior, Vector variances, const Vector& errors, bool checks,
                 const Context& context);

}  // namespace hcov

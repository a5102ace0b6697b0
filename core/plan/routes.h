#pragma once

#include "core/base/resources.h"
#include "core/operator/measurement_matrix.h"
#include "core/solver/problem.h"
#include "hcov/detail/sparse.h"

// The choices among routes.

namespace hcov {

/// What `auto` means here; never kAuto. `measurements` is the number of rows of the sparse matrix
/// that the operator will be projected on, or 0 when it is for plain products.
Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements = 0);

/// Whether a factor of a space-time prior is best held densely.
bool SuitsDenseFactor(Index size, const Resources& resources);

/// Chooses by dimension, size, kernel, the number of right-hand sides, and whether a
/// log-determinant is wanted. Refuses repeated points without noise; throws kNumerical if a
/// neighbourhood already proves the system singular. `size` is the number of unknowns.
SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options);

/// The memory in which the direct solver builds a projection or a posterior.
double SystemBytes(Index observations, Index unknowns);

/// What the choice of an inversion's solver rests on.
struct InversionShape {
  Index observations = 0;
  Index unknowns = 0;
  Index aggregates = 0;
  bool is_space_time = false;
  bool has_independent_noise = false;
};

bool PrefersIteration(const InversionShape& shape, const Resources& resources);

/// For kriging where A alone may be singular: whether to factor the whole system densely.
bool FactorsSitesWhole(Index sites, const SolveOptions& options);

/// Whether a sampler factors the whole matrix, and so does the same at every tolerance.
bool SamplesDensely(Index size, Method method);

/// An operator tolerance with which to begin an inversion. `variance_scale` is the square of the
/// largest per-unknown scale, or 1.
double FirstOperatorTolerance(const Points& points, const Kernel& kernel, double variance_scale,
                              const MeasurementMatrix& measurement, const Noise& noise,
                              double tolerance);

}  // namespace hcov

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
/// Whether points with levels are best multiplied among all `cells` of their places and levels.
bool SuitsFactors(Index cells, Index points);

/// Weighs the cost of each route, for so many right-hand sides and what else is wanted. Refuses
/// repeated points without noise; throws kNumerical if a neighbourhood already proves the system
/// singular. `size` is the number of unknowns, and `memory_limit` that of a Context.
SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options, std::size_t memory_limit = 0);
/// For a Route.
std::string DescribePlan(const SolvePlan& plan);

/// As Resources::RequireFits for bytes(count). A refusal also says how many `items` would fit, and
/// then gives the `remedy`.
void RequireCountFits(const Resources& resources, std::string_view what, Index count,
                      std::string_view items, const std::function<double(Index)>& bytes,
                      std::string_view remedy);

/// The memory in which the direct solver builds a projection or a posterior.
double SystemBytes(Index observations, Index unknowns);

/// Whether observations are so many more than the unknowns that they touch, that it pays to solve
/// among those.
bool SuitsReduction(Index observations, Index touched);

/// Whether H Q Hᵀ is kept beside its factor, so that other noise costs no new projection.
bool HasRoomForProjection(Index observations, Index unknowns, const Resources& resources);

/// The columns of the inverse factor that a variance takes at once, and their memory.
Index MixColumns(Index observations, std::size_t memory_limit);
double MixBytes(Index observations, std::size_t memory_limit);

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

#pragma once

#include "core/posterior/kriging/problem.h"
#include "hcov/detail/model.h"

// Both ways to a drift refuse, by name, a term that the sites cannot identify.

namespace hcov {

/// Of degree -1, for none, to 2. Longitudes run on from that of the first site without a jump, so
/// a degree above 0 is refused for points that no such choice would spare a seam.
SharedDrift PolynomialDrift(const Points& sites, const Points& targets, int degree);

/// The sites with the longitudes that PolynomialDrift gives them, and its refusal of a seam.
Points WithoutSeam(const Points& sites);

/// Both have a column per term.
SharedDrift TableDrift(Matrix at_sites, ConstMatrixRef at_targets);

/// The drift that a trend gives the points of a kernel, with terms of its own for each variable.
/// `at_sites` is the table of the sites, if the trend has any.
SharedDrift DriftOf(const Trend& trend, const Prior& prior, const Points& targets,
                    const Points& sites, const Matrix& at_sites);

/// Refuses a kernel that is not a valid covariance with the problem's drift.
void CheckVarianceIsDefined(const KrigingProblem& problem);

}  // namespace hcov

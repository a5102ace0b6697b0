#pragma once

#include <span>

#include "hcov/detail/answers.h"
#include "hcov/detail/context.h"
#include "hcov/detail/model.h"
#include "hcov/detail/report.h"

// Each job meets the tolerance of its prior, or says in its report what it reached. It throws
// hcov::Error for bad input and for a singular system, and keeps nothing once it returns.

namespace hcov {

template <typename T>
struct Reported {
  T result;
  Report report;
};

/// Q x.
Reported<Matrix> Multiply(const Prior& prior, const Array& x, const Context& context = {});

Reported<Solution> Solve(const Prior& prior, const LinearSystem& system,
                         const Context& context = {});

/// The posterior of the unknowns: an inversion, or kriging if the measurement is Sites.
Reported<Answer> Condition(const Prior& prior, const Survey& survey, const Data& data,
                           const Wanted& wanted = {}, const Context& context = {});

/// Draws from the prior, a column each.
Reported<Matrix> DrawPrior(const Prior& prior, const Draws& draws, const Values& prior_mean = {},
                           const Context& context = {});

/// The kernel of the prior's form, and the noise, that maximize the restricted likelihood.
Reported<FitResult> Fit(const Prior& prior, const Survey& survey, const Data& data,
                        const FitOptions& options = {}, const Context& context = {});

/// The prior with the terms that a fit gave it.
Prior Refitted(const Prior& prior, std::span<const FittedTerm> terms);

}  // namespace hcov

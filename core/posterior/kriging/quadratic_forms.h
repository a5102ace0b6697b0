#pragma once

#include "core/posterior/kriging/cross_entries.h"
#include "core/solver/preconditioner.h"

namespace hcov {

struct Forms {
  Vector values;
  /// How many targets took a sweep through all of the factor, as a check or for want of better.
  Index full_sweeps = 0;
};

/// See CrossCovariance::QuadraticForms.
Forms ComputeForms(const CrossEntries& entries, const Factorization& factor, double allowed_error,
                   const Context& context);

/// About the peak memory of that, besides its result.
double QuadraticFormsBytes(Index targets, Index sites, std::size_t memory_limit);

}  // namespace hcov

#pragma once

#include <optional>

#include "core/posterior/kriging/cross_entries.h"
#include "core/solver/preconditioner.h"

namespace hcov {

/// cᵀ F⁻¹ c for each row c of C, under a kernel that is zero beyond some range: a tile of targets
/// needs only the block of the inverse on the sites within their reach. Nothing unless F is a dense
/// Cholesky factor, and inverting it repays itself.
std::optional<Vector> CompactForms(const CrossEntries& entries, const Factorization& factor,
                                   double allowed_error, const Context& context);

/// What that takes; 0 if it is beyond the limit, and so is not tried.
double CompactFormsBytes(Index sites, std::size_t memory_limit);

}  // namespace hcov

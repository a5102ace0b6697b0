#pragma once

#include <optional>

#include "core/operator/kronecker/time_axis.h"

namespace hcov::kronecker {

/// Choices that are otherwise made by estimated cost.
struct Route {
  std::optional<bool> by_terms = std::nullopt;    ///< For every right row, or for none.
  std::optional<bool> by_strips = std::nullopt;   ///< As in SweepOptions.
  std::optional<bool> transposed = std::nullopt;  ///< Whether the operands change sides.
};

/// left (D ⊗ E) rightᵀ. It takes about half the time if `left` begins with the rows of `right`.
/// Besides its workspace, it holds up to three times the operands' bytes.
Matrix Project(const TimeAxis& time, const Covariance& space, const SparseMatrix& left,
               const SparseMatrix& right, const Context& context, const Route& route = {});

}  // namespace hcov::kronecker

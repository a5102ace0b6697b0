#pragma once

#include <optional>
#include <span>

#include "core/operator/interpolation.h"
#include "core/solver/skeleton/active_system.h"

namespace hcov {

/// The elimination of one cell's redundant unknowns R. Subtracting T times the skeleton's rows, and
/// likewise columns, cuts R off from the far field and leaves a pivot block X. With G X Gᵀ = Σ, the
/// skeleton and the neighbours then get the update −Mᵀ Σ M, where M = G times their block with R.
struct Elimination {
  Int32s redundant;
  Int32s coupled;           ///< The skeleton, then the neighbours.
  RowMatrix interpolation;  ///< T
  Matrix inverse_root;      ///< G
  /// If set, G = (I + V C Vᵀ) diag(scales) instead: these are V and `scales`, and the above is C.
  RowMatrix thin_factor = {};
  Vector scales = {};
  RowMatrix multipliers;    ///< M
  Index negative = 0;       ///< Σ has this many entries −1, which come first.
  bool triangular = false;  ///< Whether G is lower triangular, as it is if X is definite.
  double log_determinant = 0;

  std::size_t bytes() const;
};

struct PivotPolicy {
  /// Every pivot must be positive, and then none can be too small.
  bool definite = false;
  /// Otherwise, the rounding error that a small pivot may bring to an entry.
  double rounding_limit = 0;
};

/// Eliminates what `skeleton` leaves of a node's group, and updates `active`. Returns nothing, and
/// changes nothing, if the pivot block is singular or too near it.
std::optional<Elimination> Eliminate(ActiveSystem& active, int node,
                                     std::span<const int> neighbours, Interpolation skeleton,
                                     const PivotPolicy& policy, const Context& context);

/// The same in O(size × rank²), where the skeleton reproduces the group's own block too and all
/// that is left of the pivot is noise. The group has no updates, and `diagonal`, its noise and
/// nugget, has one sign and no zero.
Elimination EliminateNoise(ActiveSystem& active, int node, const Vector& diagonal,
                           Interpolation skeleton, const Context& context);

}  // namespace hcov

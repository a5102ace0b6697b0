#pragma once

#include <memory>

#include "core/solver/preconditioner.h"
#include "hcov/detail/context.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

namespace hcov {

/// C = K(targets, sites) diag(site_scale), never held whole. Targets go in tiles, within the
/// context's memory limit. Immutable.
class CrossCovariance {
 public:
  /// An empty scale stands for ones. That of the targets weighs the errors of products, and is not
  /// part of C.
  CrossCovariance(const Points& targets, const Points& sites, Vector site_scale,
                  const Kernel& kernel, Vector target_scale = {});
  ~CrossCovariance();

  /// The given rows of C, exactly.
  RowMatrix Rows(IndexSpan targets) const;

  struct Product {
    Matrix values;
    Vector errors;  ///< Root mean square, per column, from exact rows.
  };
  /// C * weights, with each column's error within `allowed_errors` unless rounding prevents it.
  Product Apply(ConstMatrixRef weights, const Vector& allowed_errors, const Context& context) const;

  /// cᵀ F⁻¹ c for each row c of C, within `allowed_error` of what full solves with F would give.
  Vector QuadraticForms(const Factorization& factor, double allowed_error,
                        const Context& context) const;

  /// What either takes at its peak besides its result, for so many columns.
  static double WorkspaceBytes(Index targets, Index sites, Index columns, std::size_t memory_limit);

 private:
  struct Parts;
  std::unique_ptr<const Parts> parts_;
};

}  // namespace hcov

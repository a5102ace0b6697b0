#pragma once

#include <optional>

#include "core/base/memory.h"
#include "core/operator/proxies.h"

namespace hcov {

/// A skeleton that serves every cell of a level. The kernel depends on differences alone and the
/// cells have one shape, so the same offsets from the centre can stand for any point of any cell.
class SharedSkeleton {
 public:
  /// `row_tolerance` is the 2-norm error allowed in one point's interactions with its far field.
  /// Returns nothing if the far field is negligible, or if rounding would come near the tolerance.
  /// Keeps references to `kernel` and `proxies`.
  static std::optional<SharedSkeleton> Find(const ClusterTree& tree, int level,
                                            const KernelEvaluator& kernel, const Proxies& proxies,
                                            double row_tolerance, const Context& context);

  Index rank() const { return offsets_.rows(); }
  Index proxy_count() const { return to_coordinates_.rows(); }
  const Matrix& offsets() const { return offsets_; }
  /// The factor by which an error in each entry reaches the matrix, per √point of the cell.
  const Vector& unit_weights() const { return unit_weights_; }

  /// Writes a row of rank() coefficients for each point, given as an offset from the centre.
  void Interpolate(PointView offsets, double* coefficients, Buffer<double>& scratch) const;

 private:
  SharedSkeleton(const KernelEvaluator& kernel, const Proxies& proxies, Matrix offsets,
                 Vector unit_weights);

  const KernelEvaluator* kernel_;
  const Proxies* proxies_;
  Matrix offsets_;
  Vector unit_weights_;
  // With W k(proxies, offsets) = Q D U and U unit upper triangular, these are W Q D⁻¹ and U⁻ᵀ.
  // Multiplied into one matrix, they would spread the large errors of D⁻¹ over every coefficient.
  RowMatrix to_coordinates_;
  RowMatrix to_coefficients_;
};

}  // namespace hcov

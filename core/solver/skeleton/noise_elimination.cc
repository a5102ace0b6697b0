#include <cmath>

#include "core/base/linalg.h"
#include "core/solver/skeleton/elimination.h"

namespace hcov {

// With D = σ diag(d), the pivot is D_R + T D_S Tᵀ = σ √d_R (I + V Vᵀ) √d_R for V = T √d_S / √d_R,
// and its block with the skeleton is −T D_S. If VᵀV = E Λ Eᵀ, then (I + V Vᵀ)^(−1/2) = I + V C Vᵀ
// with C = E ((1 + Λ)^(−1/2) − 1) Λ⁻¹ Eᵀ.
Elimination EliminateNoise(ActiveSystem& active, int node, const Vector& diagonal,
                           Interpolation skeleton, const Context& context) {
  ActiveSystem::Group& group = active.group(node);
  const Index rank = skeleton.rank();
  const Index rest = group.size() - rank;
  const std::int32_t* order = skeleton.order.data();
  const double sign = diagonal[0] < 0 ? -1 : 1;

  Elimination step;
  step.interpolation = std::move(skeleton.coefficients);
  step.negative = sign < 0 ? rest : 0;
  Vector roots(rank);
  for (Index s = 0; s < rank; ++s) roots[s] = std::sqrt(sign * diagonal[order[s]]);
  step.scales.resize(rest);
  step.redundant.resize(rest);
  for (Index r = 0; r < rest; ++r) {
    step.scales[r] = sign * diagonal[order[rank + r]];
    step.redundant[r] = group.unknowns[order[rank + r]];
  }
  step.log_determinant = step.scales.array().log().sum();
  step.scales = step.scales.array().rsqrt();
  step.thin_factor = step.scales.asDiagonal() * step.interpolation * roots.asDiagonal();

  Matrix vectors = step.thin_factor.transpose() * step.thin_factor;
  const Eigen::ArrayXd values = DecomposeSymmetric(vectors, context).array().max(0);
  const Eigen::ArrayXd stretch = (1 + values).sqrt();
  const auto function_of_gram = [&](const Vector& of_values) -> Matrix {
    return vectors * of_values.asDiagonal() * vectors.transpose();
  };
  step.log_determinant += values.log1p().sum();
  step.inverse_root = function_of_gram(-1 / (stretch * (1 + stretch)));
  const Matrix mixing = -sign * function_of_gram(1 / stretch) * roots.asDiagonal();
  step.multipliers = step.thin_factor * mixing;

  active.Keep(node, {order, order + rank});
  group.weights = skeleton.weights;
  step.coupled = group.unknowns;
  active.Update(node, node).leftCols(rank) =
      -sign * roots.asDiagonal() * function_of_gram(values / (1 + values)) * roots.asDiagonal();
  return step;
}

}  // namespace hcov

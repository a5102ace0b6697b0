#pragma once

#include <vector>

#include "core/solver/preconditioner.h"
#include "core/solver/skeleton/elimination.h"

namespace hcov {

/// whitened = G (redundant − T skeleton), for rows of one column or a multiple of kRowUnit. Spoils
/// `redundant`. `scratch` has room for twice the skeleton.
void WhitenRedundant(const Elimination& step, Eigen::Map<RowMatrix>& skeleton,
                     Eigen::Map<RowMatrix>& redundant, Eigen::Map<RowMatrix>& whitened,
                     double* scratch);

/// A product of eliminations. Those of one round share no unknown, and run side by side.
class SkeletonFactor final : public SymmetricFactorization {
 public:
  using Round = std::vector<Elimination>;

  /// `order` lists the caller's indices as the eliminations number them. They factor
  /// diag(1 / scales) A diag(1 / scales), where `scales` is in the caller's order.
  SkeletonFactor(IndexSpan order, Vector scales, std::vector<Round> rounds);

  Matrix Forward(ConstMatrixRef b, const Context& context) const override;
  Matrix Backward(ConstMatrixRef z, const Context& context) const override;
  Matrix Correlate(ConstMatrixRef z, const Context& context) const override;
  Matrix Solve(ConstMatrixRef b, const Context& context) const override;

  double log_determinant() const override { return log_determinant_; }
  bool is_definite() const override { return definite_; }
  std::size_t bytes() const override { return bytes_; }

  InverseLayout layout() const override { return InverseLayout::kSkeleton; }
  void Save(Writer& writer) const override;

  const Int32s& places() const { return places_; }
  const Vector& scales() const { return scales_; }
  const std::vector<Round>& rounds() const { return rounds_; }

 private:
  using Step = void (*)(const Elimination&, RowMatrix&);

  RowMatrix Load(ConstMatrixRef values, int scale_power) const;
  Matrix Unload(const RowMatrix& values, Index columns, int scale_power) const;
  void Sweep(Step step, bool reversed, RowMatrix& values, const Context& context) const;

  Int32s places_;  ///< Of the caller's unknowns, in the eliminations' numbering.
  Vector scales_;
  std::vector<Round> rounds_;
  double log_determinant_ = 0;
  bool definite_ = true;
  std::size_t bytes_ = 0;
};

}  // namespace hcov

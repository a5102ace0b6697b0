#pragma once

#include "core/operator/measurement_matrix.h"
#include "core/posterior/system/data_system.h"
#include "core/solver/sparse_root.h"

namespace hcov {

/// Hᵀ diag(weights) H, of order `size`, where unknown i has row and column number places[i].
Matrix NormalMatrix(const MeasurementMatrix& h, const Vector& weights, const Indices& places,
                    Index size, const Context& context);

/// Many observations with independent or sparse noise, as one for each unknown that they touch.
/// With Hᵀ R⁻¹ H = Tᵀ T, the data T⁻ᵀ Hᵀ R⁻¹ y = T s + v with v ~ N(0, I) say all that y does.
/// Immutable.
class Reduction {
 public:
  /// `precisions` are the inverse variances, with zeros for missing observations. `correlations`
  /// factors R with a unit diagonal, in which the missing ones stand alone.
  Reduction(MeasurementMatrix measurement, Vector precisions, const Context& context,
            std::shared_ptr<const SparseCholesky> correlations = nullptr);

  Index rows() const { return lower_.rows(); }
  const Vector& precisions() const { return precisions_; }
  const MeasurementMatrix& measurement() const { return measurement_; }
  /// T, with a column per unknown.
  SparseMatrix Operator() const;

  /// R⁻¹ y. Missing observations do not count.
  Matrix Weigh(ConstMatrixRef y) const;
  double LogDeterminantOfNoise() const;
  /// T⁻ᵀ Hᵀ R⁻¹ y.
  Matrix Reduce(ConstMatrixRef y) const;
  /// H T⁻¹ z, which reduces to z.
  Matrix Expand(Matrix z) const;
  /// T⁻¹ a T⁻ᵀ for a symmetric a. Unknown i has its row and column number place(i).
  Matrix ToUnknowns(Matrix a, const Context& context) const;
  Index place(Index unknown) const { return places_[unknown]; }

  std::size_t bytes() const {
    return BytesOf(lower_) + BytesOf(precisions_) + 2 * BytesOf(places_) +
           (correlations_ ? correlations_->bytes() : 0);
  }

 private:
  Matrix NormalByStrips(const Context& context) const;

  MeasurementMatrix measurement_;
  Vector precisions_;
  std::shared_ptr<const SparseCholesky> correlations_;
  Indices touched_;
  Indices places_;
  Matrix lower_;  ///< Tᵀ, on the unknowns touched.
};

/// The system of such observations, whose R is `factor` times that of the reduction, from the
/// system of the reduced ones. It refers to the reduction. It has no Split, and under
/// correlated noise no InverseAt.
std::unique_ptr<FactoredSystem> AmongUnknowns(const Reduction& reduction, double factor,
                                              std::shared_ptr<const FactoredSystem> reduced);

}  // namespace hcov

#pragma once

#include <memory>

#include "core/solver/preconditioner.h"

namespace hcov {

/// The system [Ψ F; Fᵀ 0] [ξ; β] = [y; g], with Ψ = H Q Hᵀ + R and F = H X, in which every
/// conditioning on data ends. P is the leading block of its inverse. Immutable.
class DataSystem {
 public:
  /// A column for each right-hand side.
  struct Solution {
    Matrix weights;       ///< ξ
    Matrix coefficients;  ///< β
  };

  virtual ~DataSystem() = default;

  /// For g = 0. An iteration may leave the share `residual` of y, but Fᵀ ξ is always zero. Throws
  /// kNumerical if the system proves singular.
  virtual Solution Solve(ConstMatrixRef y, double residual, const Context& context) const = 0;
};

/// A system that is solved without iteration, as accurately as it was factored.
class FactoredSystem : public DataSystem {
 public:
  Solution Solve(ConstMatrixRef y, double /*residual*/, const Context& context) const final {
    return SolveWith(y, Matrix::Zero(terms(), y.cols()), context);
  }
  virtual Solution SolveWith(ConstMatrixRef y, ConstMatrixRef g, const Context& context) const = 0;

  /// The columns of F.
  virtual Index terms() const = 0;

  struct Estimate {
    double value = 0;
    double error = 0;
  };
  /// log |Ψ| + log |Fᵀ Ψ⁻¹ F|.
  virtual Estimate LogDeterminant() const = 0;

  struct InversePart {
    Matrix values;
    Vector zero;  ///< For each row, a pivot this small may well be zero.
  };
  /// P on these rows and columns, or its diagonal there as one column.
  virtual InversePart InverseAt(IndexSpan rows, bool diagonal, const Context& context) const = 0;

  /// The inverse makes of [c; x] the quadratic form cᵀ factor⁻¹ c − uᵀ core u, where
  /// u = [basisᵀ c; x]. It refers to the system.
  struct SplitForm {
    std::shared_ptr<const Factorization> factor;
    Matrix basis;
    Matrix core;
  };
  virtual SplitForm Split() const = 0;
};

}  // namespace hcov

#pragma once

#include "core/nonlinear/linearization.h"
#include "core/posterior/condition.h"
#include "core/solver/krylov.h"

namespace hcov {

/// A linear inversion like any other, whose entries but the prior's go when it does.
class MatrixLinearization final : public Linearization {
 public:
  /// With `reduce`, the matrix is the Jacobian of reduce(h), whose errors have a variance of 1.
  MatrixLinearization(NonlinearProblem& problem, Vector z, Vector predicted,
                      const AnyMatrix& jacobian, Solver solver, LinearMap reduce = nullptr);

  Solution Solve(const Request& request) override;
  MatrixLinearization& AsMatrix() override { return *this; }

  /// The undamped posterior. `report` then tells of its error.
  Answer Condition(Wanted wanted, const Sequel& sequel);
  Report report() const override { return own_.report(); }

  /// What the predictions at each column have beyond their linearization; NaN if the run failed.
  Matrix Nonlinearity(ConstMatrixRef z) const;
  /// J times some changes of z, in deviations of the noise.
  Matrix Whitened(ConstMatrixRef changes) const;

 private:
  Answer Run(const Request& request, const Wanted& wanted, const Sequel& sequel);
  Matrix Reduce(ConstMatrixRef data) const { return reduce_ ? reduce_(data) : Matrix(data); }
  template <typename Work>
  void Blamed(const Work& work) const {
    Renaming("operator", problem_.has_fixed_h() ? "operator" : "jacobian", work);
  }

  NonlinearProblem& problem_;
  const Vector z_;
  const Vector predicted_;
  const Solver solver_;
  const LinearMap reduce_;
  const Survey survey_;
  OwnResources own_;
  Cached<MeasurementMatrix> jacobian_;
  Vector seen_;  ///< J z, with NaN where an observation is missing.
};

}  // namespace hcov

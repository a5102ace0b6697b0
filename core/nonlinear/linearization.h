#pragma once

#include "core/nonlinear/problem.h"

namespace hcov {

/// z = s₀ + X β + Q w, where Xᵀ w = 0. The prior's part of the objective is then ½ wᵀ (z − s₀),
/// which needs no inverse of Q. The three lie in one vector, since they are combined alike.
struct Point {
  Point(const Vector& z, const Vector& w, const Vector& beta)
      : all(2 * z.size() + beta.size()), size(z.size()) {
    all << z, w, beta;
  }
  Point(Vector joined, Index unknowns) : all(std::move(joined)), size(unknowns) {}

  auto z() const { return all.head(size); }
  auto w() const { return all.segment(size, size); }
  auto beta() const { return all.tail(all.size() - 2 * size); }

  Vector all;
  Index size;
};

class MatrixLinearization;

/// The linear problem that stands in for the true one near an iterate.
class Linearization {
 public:
  struct Solution {
    Point point;    ///< With its w and β about the mean that was given.
    Vector change;  ///< Of the predictions, from those at the iterate.
    double error;   ///< In the sense of the tolerance.
    int iterations = 0;
  };

  virtual ~Linearization() = default;

  struct Request {
    Vector mean;         ///< The prior's.
    Vector residual;     ///< y − h, with zeros in the missing rows.
    double aim;          ///< The answer need be no more accurate.
    double damping = 1;  ///< A factor on R.
  };

  /// The posterior mean.
  virtual Solution Solve(const Request& request) = 0;
  /// The same problem in the form that gives a variance, totals and draws.
  virtual MatrixLinearization& AsMatrix() = 0;
  /// Of its last linear inversion, if there was one.
  virtual Report report() const { return {}; }
  /// The modes that it rests on, if any.
  virtual Index components() const { return 0; }
};

/// Linearizes at z, where the predictions are these.
using Linearizer =
    std::function<std::unique_ptr<Linearization>(const Vector& z, const Vector& predicted)>;

/// By a Jacobian, or by its products. `needs_matrix` says that AsMatrix will be called in the end.
Linearizer ByJacobian(NonlinearProblem& problem, Solver solver, bool needs_matrix);
/// By differences along at most so many `components` of the prior, or as many as are needed if 0.
Linearizer ByDifferences(NonlinearProblem& problem, Index components);

}  // namespace hcov

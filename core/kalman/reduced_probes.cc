#include "core/kalman/reduced_probes.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/base/linalg.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

constexpr Index kProbes = 4;
constexpr double kFaded = 1e-6;
constexpr double kOverflowing = 1e100;
// How far from uniform the weight of a reshaped remainder is at least taken to be. A weight that
// ramps up from zero, as it does downstream of an inflow, is 0.58 of its average away.
constexpr double kLeastUnevenness = 0.6;
// A few probes measure it only roughly.
constexpr double kUnevennessMargin = 2;

Vector ToVector(const std::vector<double>& values) {
  return Eigen::Map<const Vector>(values.data(), std::ssize(values));
}

double Dot(const RowMatrix& a, const RowMatrix& b) { return a.cwiseProduct(b).sum(); }

// It grows by 1 / p when the variance of these draws gathers in a share p of the unknowns.
double Concentration(const RowMatrix& draws) {
  const Vector variances = draws.rowwise().squaredNorm();
  const double total = variances.sum();
  return total > 0 ? (variances / total).squaredNorm() : 0;
}

// For signs ξ outside V, (Fʲ Q⊥ ξ) · (Fʲ ξ) estimates the trace of Fʲ Q⊥ Fʲᵀ.
void ProbeRemainder(const Dynamics& dynamics, const Covariance& source, const Matrix& basis,
                    const Context& context, Outside& outside) {
  Random random(1);
  const Matrix signs = ProjectOut(basis, RandomSigns(dynamics.size(), kProbes, random), context);
  const RowMatrix start = ProjectOut(basis, source.Apply(signs, context), context);
  const double energy = start.squaredNorm();
  if (energy == 0) return;
  RowMatrix left = start;
  RowMatrix right = signs;
  // A Q⊥ of rounding errors is indefinite, and its trace means nothing.
  if (Dot(left, right) <= 0.01 * left.norm() * right.norm()) right = left;
  const double trace = Dot(left, right);
  const double concentration = Concentration(start);

  std::vector<double> surviving = {1};
  std::vector<double> reshaped = {0};
  for (Index age = 1; age <= kReducedHorizon; ++age) {
    context.ThrowIfCancelled();
    left = *dynamics.transition * left;
    right = *dynamics.transition * right;
    const double moved = left.squaredNorm();
    const double along = Dot(left, start);
    const double sine_squared = moved > 0 ? 1 - (along / moved) * (along / energy) : 0;
    const bool only_scaled = sine_squared < 1e-12;
    surviving.push_back(std::max(0.0, Dot(left, right) / trace));
    const double gathered = std::sqrt(std::max(0.0, Concentration(left) / concentration - 1));
    const double unevenness = std::max(kLeastUnevenness, kUnevennessMargin * gathered);
    reshaped.push_back(only_scaled ? 0 : surviving.back() * std::sqrt(sine_squared) * unevenness);
    if (only_scaled || moved < kFaded * energy || moved > kOverflowing * energy) break;
  }
  const double before = surviving[surviving.size() - 2];
  double ratio = before > 0 ? surviving.back() / before : 0;
  if (surviving.back() < 1) ratio = std::min(ratio, 1.0);
  outside.surviving = {ToVector(surviving), ratio};
  outside.reshaped = {ToVector(reshaped), ratio};
}

// Follows draws of the part of Q inside V, and compares their variance outside V with all of it.
// Projecting is costly, so the ages at which it is done grow apart.
Vector ProbeEscape(const Dynamics& dynamics, const Matrix& basis, const std::vector<Matrix>& roots,
                   const Context& context) {
  constexpr Index kDraws = 2 * kProbes;
  Random random(2);
  RowMatrix draws(basis.rows(), kDraws * std::ssize(roots));
  for (Index j = 0; j < std::ssize(roots); ++j) {
    draws.middleCols(j * kDraws, kDraws) =
        basis * (roots[j] * RandomSigns(basis.cols(), kDraws, random));
  }
  // The draws of Q stand for a disturbance of every age, and those of C for one alone.
  const auto of_process = [](const Matrix& some) -> Vector {
    return some.leftCols(kDraws).rowwise().squaredNorm();
  };
  const auto of_start = [&](const Matrix& some) -> Vector {
    return dynamics.initial_scale * of_process(some) +
           some.rightCols(some.cols() - kDraws).rowwise().squaredNorm();
  };
  const double energy = draws.squaredNorm();
  const double process_energy = of_process(draws).sum();
  Vector total = of_process(draws);
  Vector lost = Vector::Zero(total.size());
  std::vector<double> escaped = {0};
  for (Index age = 0; age < kReducedHorizon;) {
    const Index stride = 1 + age / 3;
    for (Index i = 0; i < stride; ++i, ++age) {
      context.ThrowIfCancelled();
      draws = *dynamics.transition * draws;
    }
    const double moved = draws.squaredNorm();
    if (!(moved < kOverflowing * energy)) break;
    const Matrix all = draws;
    const Matrix out = ProjectOut(basis, all, context);
    total += static_cast<double>(stride) * of_process(all);
    lost += static_cast<double>(stride) * of_process(out);
    escaped.resize(age + 1,
                   RelativeGap((lost + of_start(out)).norm(), (total + of_start(all)).norm()));
    if (moved < kFaded * process_energy) break;
  }
  return ToVector(escaped);
}

}  // namespace

Matrix RandomSigns(Index rows, Index columns, Random& random) {
  Matrix signs(rows, columns);
  for (Index i = 0; i < signs.size(); ++i) signs(i) = random.Below(2) == 0 ? 1 : -1;
  return signs;
}

Matrix ProjectOut(const Matrix& basis, ConstMatrixRef x, const Context& context) {
  Matrix rest = x;
  if (basis.cols() > 0)
    rest -= MultiplyDense(basis, MultiplyTransposedDense(basis, x, context), context);
  return rest;
}

Matrix Extend(Matrix& basis, Matrix directions, const Context& context) {
  for (Index j = 0; j < directions.cols(); ++j) directions.col(j).stableNormalize();
  // The second pass restores the orthogonality that normalizing small remainders loses.
  for (int pass = 0; pass < 2 && directions.cols() > 0; ++pass) {
    directions = ProjectOut(basis, directions, context);
    Matrix gram = MultiplyTransposedDense(directions, directions, context);
    const Vector values = DecomposeSymmetric(gram, context);
    const Index kept = (values.array() > 1e-12 * std::max(1.0, values.maxCoeff())).count();
    if (kept == 0) return Matrix::Zero(basis.rows(), 0);
    const Matrix mix =
        gram.rightCols(kept) * values.tail(kept).cwiseSqrt().cwiseInverse().asDiagonal();
    directions = MultiplyDense(directions, mix, context);
  }
  basis.conservativeResize(Eigen::NoChange, basis.cols() + directions.cols());
  basis.rightCols(directions.cols()) = directions;
  return directions;
}

std::vector<Outside> ProbeOutside(const Dynamics& dynamics, const Matrix& basis,
                                  const std::vector<Matrix>& roots, const Context& context) {
  const std::vector<const Covariance*> sources = dynamics.Sources();
  std::vector<Outside> outsides(sources.size());
  ParallelFor(std::ssize(sources) + 1, [&](Index task) {
    if (task < std::ssize(sources)) {
      ProbeRemainder(dynamics, *sources[task], basis, context, outsides[task]);
    } else {
      outsides[0].escaped = ProbeEscape(dynamics, basis, roots, context);
    }
  });
  return outsides;
}

}  // namespace hcov

#include "core/fit/ellipsoid.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "core/kernel/frame.h"

namespace hcov {
namespace {

constexpr double kPi = std::numbers::pi;

Matrix AxesAt(const Vector& angles) {
  const Vector degrees = angles * (180 / kPi);
  return TurnedAxes({degrees.begin(), degrees.end()}, angles.size() == 1 ? 2 : 3);
}

// The angles of the orthonormal axes whose first ones these are.
Vector AnglesOf(Vector first, const Vector& second) {
  if (first.size() == 2) return Vector::Constant(1, HalfTurnOf(std::atan2(first[1], first[0])));
  if (first[1] < 0 || (first[1] == 0 && first[0] < 0)) first = -first;
  const double a = std::atan2(first[1], first[0]);
  const double b = std::atan2(-first[2], std::hypot(first[0], first[1]));
  // Where the first two turns take y and z.
  const Matrix turned = AxesAt(Eigen::Vector3d(a, b, 0));
  const double c = std::atan2(second.dot(turned.col(2)), second.dot(turned.col(1)));
  return Eigen::Vector3d(a, b, std::remainder(c, kPi));
}

// Jacobi's one-sided rotations, which keep short axes accurate beside long ones.
void Orthogonalize(Matrix& axes) {
  for (int sweep = 0; sweep < 10; ++sweep) {
    for (Index j = 1; j < axes.cols(); ++j) {
      for (Index i = 0; i < j; ++i) {
        const double overlap = axes.col(i).dot(axes.col(j));
        if (overlap == 0) continue;
        const double turn =
            std::atan(2 * overlap / (axes.col(i).squaredNorm() - axes.col(j).squaredNorm())) / 2;
        const Vector old = axes.col(i);
        axes.col(i) = std::cos(turn) * old + std::sin(turn) * axes.col(j);
        axes.col(j) = std::cos(turn) * axes.col(j) - std::sin(turn) * old;
      }
    }
  }
}

}  // namespace

Ellipsoid Stretched(const Ellipsoid& ellipsoid, const Vector& factors) {
  Matrix axes = factors.asDiagonal() * AxesAt(ellipsoid.angles) * ellipsoid.lengths.asDiagonal();
  Orthogonalize(axes);
  const Vector lengths = axes.colwise().norm();
  Indices order = AllIndices(lengths.size());
  std::ranges::stable_sort(order, [&](Index a, Index b) { return lengths[a] > lengths[b]; });
  return {lengths(order),
          AnglesOf(axes.col(order[0]).normalized(), axes.col(order[1]).normalized())};
}

Vector ReorderedAngles(const Vector& angles, const Indices& order) {
  const Matrix axes = AxesAt(angles);
  return AnglesOf(axes.col(order[0]), axes.col(order[1]));
}

double HalfTurnOf(double angle) { return angle - kPi * std::floor(angle / kPi); }

}  // namespace hcov

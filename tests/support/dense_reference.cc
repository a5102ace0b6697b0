#include "tests/support/dense_reference.h"

#include <Eigen/Geometry>
#include <Eigen/LU>
#include <cmath>
#include <numbers>
#include <stdexcept>

namespace hcov::reference {
namespace {

using Real = long double;
using RealMatrix = Eigen::Matrix<Real, Eigen::Dynamic, Eigen::Dynamic>;
using RealVector = Eigen::Matrix<Real, Eigen::Dynamic, 1>;

Real Radians(Real degrees) { return degrees * std::numbers::pi_v<Real> / 180; }

Real Matern(Real nu, Real rho) {
  const Real z = std::sqrt(2 * nu) * rho;
  if (z == 0) return 1;
  if (z > 5000) return 0;  // cyl_bessel_k gives up on large arguments.
  const Real value =
      std::pow(2.0L, 1 - nu) / std::tgamma(nu) * std::pow(z, nu) * std::cyl_bessel_k(nu, z);
  return std::isfinite(value) ? value : 1;  // K overflows only where z is negligible.
}

Real Profile(const Term& term, Real rho) {
  switch (term.family) {
    case Family::kExponential:
      return std::exp(-rho);
    case Family::kGaussian:
      return std::exp(-rho * rho);
    case Family::kMatern:
      return Matern(term.shape, rho);
    case Family::kSpherical:
      return rho < 1 ? 1 - 1.5L * rho + 0.5L * rho * rho * rho : 0;
    case Family::kNugget:
      return rho == 0 ? 1 : 0;
    case Family::kLinear:
      return -rho;
    case Family::kPower:
      return -std::pow(rho, static_cast<Real>(term.shape));
    case Family::kThinPlate:
      return rho == 0 ? 0 : rho * rho * std::log(rho);
    case Family::kQuadric:
      return 1 + rho * rho;
    case Family::kMultiquadric:
      return std::sqrt(1 + rho * rho);
    case Family::kInverseQuadric:
      return 1 / (1 + rho * rho);
    case Family::kInverseMultiquadric:
      return 1 / std::sqrt(1 + rho * rho);
    case Family::kLogarithm:
      return std::log1p(rho);
    case Family::kTable:
      break;
    case Family::kInverseDistance:
      return 1 / (rho + term.shape);
  }
  throw std::invalid_argument("unknown family");
}

// Column a is the direction of the a-th length, divided by that length.
RealMatrix ScaledAxes(const Term& term, Index dimension) {
  using Axis = Eigen::Matrix<Real, 3, 1>;
  RealMatrix axes = RealMatrix::Identity(dimension, dimension);
  if (!term.angle.empty() && term.length.size() > 1) {
    Eigen::Quaternion<Real> turn = Eigen::Quaternion<Real>::Identity();
    for (int i = 0; i < std::ssize(term.angle); ++i) {
      turn = turn * Eigen::AngleAxis<Real>(Radians(term.angle[i]), Axis::Unit(2 - i));
    }
    axes = turn.toRotationMatrix().topLeftCorner(dimension, dimension);
  }
  for (Index a = 0; a < dimension; ++a) axes.col(a) /= term.length.at(a % term.length.size());
  return axes;
}

RealMatrix Positions(const Matrix& coordinates, CoordinateSystem system) {
  if (system == CoordinateSystem::kCartesian) return coordinates.cast<Real>();
  RealMatrix positions(coordinates.rows(), 3);
  for (Index i = 0; i < coordinates.rows(); ++i) {
    const Real latitude = Radians(coordinates(i, 1));
    const bool at_pole = std::abs(coordinates(i, 1)) == 90;
    const Real east = coordinates(i, 0) - 360 * std::floor(coordinates(i, 0) / 360.0L);
    const Real longitude = at_pole ? 0 : Radians(east);
    positions.row(i) << std::cos(latitude) * std::cos(longitude),
        std::cos(latitude) * std::sin(longitude), std::sin(latitude);
  }
  return 6371 * positions;
}

// With `lower_only`, entries above the diagonal are left at zero.
RealMatrix TermMatrix(const Term& term, const RealMatrix& a, const RealMatrix& b, bool lower_only) {
  const RealMatrix axes = ScaledAxes(term, a.cols());
  RealMatrix values = RealMatrix::Zero(a.rows(), b.rows());
  for (Index j = 0; j < b.rows(); ++j) {
    for (Index i = lower_only ? j : 0; i < a.rows(); ++i) {
      Real rho2 = 0;
      for (Index axis = 0; axis < a.cols(); ++axis) {
        Real along = 0;
        for (Index c = 0; c < a.cols(); ++c) along += (a(i, c) - b(j, c)) * axes(c, axis);
        rho2 += along * along;
      }
      values(i, j) = term.variance * Profile(term, std::sqrt(rho2));
    }
  }
  return values;
}

// h * b. Skipping zeros is what makes extended precision affordable.
RealMatrix Measure(const RealMatrix& h, const RealMatrix& b) {
  const RealMatrix columns = b.transpose();
  RealMatrix product = RealMatrix::Zero(b.cols(), h.rows());
  for (Index i = 0; i < h.rows(); ++i) {
    for (Index k = 0; k < h.cols(); ++k) {
      if (h(i, k) != 0) product.col(i) += h(i, k) * columns.col(k);
    }
  }
  return product.transpose();
}

}  // namespace

Matrix KernelMatrix(const Kernel& kernel, const Matrix& a, const Matrix& b,
                    CoordinateSystem system) {
  const bool symmetric = &a == &b;
  const RealMatrix rows = Positions(a, system);
  const RealMatrix columns = Positions(b, system);
  RealMatrix sum = RealMatrix::Zero(a.rows(), b.rows());
  for (const Kernel::Product& product : kernel.products()) {
    RealMatrix values = RealMatrix::Ones(a.rows(), b.rows());
    for (const Term& term : product) {
      values.array() *= TermMatrix(term, rows, columns, symmetric).array();
    }
    sum += values;
  }
  const Matrix rounded = sum.cast<double>();
  return symmetric ? Matrix(rounded.selfadjointView<Eigen::Lower>()) : rounded;
}

Matrix KernelMatrix(const Kernel& kernel, const Points& points) {
  return KernelMatrix(kernel, points.coordinates(), points.coordinates(), points.system());
}

Matrix PolynomialDrift(const Matrix& coordinates, int degree) {
  Matrix drift(coordinates.rows(), 0);
  const auto append = [&](const Vector& column) {
    drift.conservativeResize(Eigen::NoChange, drift.cols() + 1);
    drift.col(drift.cols() - 1) = column;
  };
  if (degree >= 0) append(Vector::Ones(coordinates.rows()));
  for (Index a = 0; degree >= 1 && a < coordinates.cols(); ++a) append(coordinates.col(a));
  for (Index a = 0; degree >= 2 && a < coordinates.cols(); ++a) {
    for (Index b = a; b < coordinates.cols(); ++b) {
      append(coordinates.col(a).cwiseProduct(coordinates.col(b)));
    }
  }
  return drift;
}

Inversion Invert(const Problem& problem) {
  Indices present;
  for (Index i = 0; i < problem.observations.size(); ++i) {
    if (!std::isnan(problem.observations[i])) present.push_back(i);
  }
  const Index n = problem.covariance.rows();
  const Index m = std::ssize(present);
  const Index p = problem.drift.cols();
  const RealMatrix h = problem.measurement(present, Eigen::all).cast<Real>();
  RealVector prior_mean = RealVector::Zero(n);
  if (problem.prior_mean.size() > 0) prior_mean = problem.prior_mean.cast<Real>();

  RealMatrix cross(m + p, n);  // [HQ; Xᵀ]
  cross.topRows(m) = Measure(h, problem.covariance.cast<Real>());
  if (p > 0) cross.bottomRows(p) = problem.drift.transpose().cast<Real>();
  RealMatrix system = RealMatrix::Zero(m + p, m + p);
  system.topRows(m) = Measure(h, cross.transpose());
  system.topLeftCorner(m, m) += problem.noise(present, present).cast<Real>();
  system.bottomLeftCorner(p, m) = system.topRightCorner(m, p).transpose();

  RealVector data = RealVector::Zero(m + p);
  data.head(m) = problem.observations(present).cast<Real>() - h * prior_mean;
  const Eigen::PartialPivLU<RealMatrix> factors(system);
  const RealVector weights = factors.solve(data);
  const RealMatrix solved = factors.solve(cross);
  const RealVector explained = cross.cwiseProduct(solved).colwise().sum();
  return {.mean = (prior_mean + cross.transpose() * weights).cast<double>(),
          .drift = weights.tail(p).cast<double>(),
          .variance = (problem.covariance.diagonal().cast<Real>() - explained).cast<double>()};
}

}  // namespace hcov::reference

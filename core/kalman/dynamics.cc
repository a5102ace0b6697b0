#include "core/kalman/dynamics.h"

#include <algorithm>
#include <cmath>

#include "core/operator/entries.h"

namespace hcov {
namespace {

// Unknowns within this factor of one another gain nothing from other units.
constexpr double kAlike = 4;
// How far a large unknown raises those that F couples it to, and how far one without any noise of
// its own may lie from one that has some.
constexpr int kRaisingSteps = 16;
constexpr int kFillingSteps = 256;

double WorstGap(const Matrix& weights, ConstMatrixRef difference, ConstMatrixRef reference) {
  double worst = 0;
  for (Index k = 0; k < weights.cols(); ++k) {
    const double gap = RelativeGap(SafeNorm((weights.col(k).asDiagonal() * difference).reshaped()),
                                   SafeNorm((weights.col(k).asDiagonal() * reference).reshaped()));
    if (!(gap <= worst)) worst = gap;
    if (std::isnan(worst)) break;
  }
  return worst;
}

}  // namespace

std::vector<const Covariance*> Dynamics::Sources() const {
  if (initial) return {process.get(), initial.get()};
  return {process.get()};
}

// An unknown is as large as its own noise, or as what F brings it from another.
Vector BalancingUnits(const Vector& scales, const SparseMatrix& transition) {
  Vector sizes = scales;
  for (int step = 0; step < kFillingSteps; ++step) {
    Vector next = sizes;
    for (Index i = 0; i < sizes.size(); ++i) {
      if (step >= kRaisingSteps && sizes[i] > 0) continue;
      for (SparseMatrix::InnerIterator entry(transition, i); entry; ++entry) {
        if (entry.col() == i) continue;
        next[i] = std::max(next[i], std::abs(entry.value()) * sizes[entry.col()]);
      }
    }
    if (next == sizes || !next.allFinite()) break;
    sizes = std::move(next);
  }
  const double largest = sizes.maxCoeff();
  sizes = (sizes.array() > 0).select((sizes / largest).cwiseMax(1e-100), 1);
  if (kAlike * sizes.minCoeff() >= 1) return {};
  return sizes.unaryExpr([](double size) { return std::exp2(std::round(std::log2(size))); });
}

SparseMatrix InUnits(const SparseMatrix& transition, const Vector& units) {
  SparseMatrix scaled = ScaleColumns(transition, units);
  for (Index i = 0; i < scaled.rows(); ++i) {
    for (SparseMatrix::InnerIterator entry(scaled, i); entry; ++entry) entry.valueRef() /= units[i];
  }
  return scaled;
}

Gauge::Gauge(const Dynamics& dynamics) : weights_(Matrix::Ones(dynamics.size(), 3)) {
  const Vector scales = dynamics.process->exact().Scales();
  if (dynamics.units.size() > 0) {
    weights_.col(1) = dynamics.units;
  } else if (const Vector units = BalancingUnits(scales, *dynamics.transition); units.size() > 0) {
    weights_.col(1) = units.cwiseInverse();
  }
  weights_.col(2) = (scales.array() > 0).select(scales.cwiseMax(1e-50).cwiseInverse(), 0);
}

double Gauge::OfMeans(ConstMatrixRef difference, ConstMatrixRef reference) const {
  return WorstGap(weights_, difference, reference);
}

double Gauge::OfVariances(const Vector& difference, const Vector& reference) const {
  return WorstGap(weights_.cwiseAbs2(), difference, reference);
}

}  // namespace hcov

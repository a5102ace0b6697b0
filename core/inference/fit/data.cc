#include "core/inference/fit/data.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/inference/exact_rows.h"
#include "core/inference/identifiability.h"
#include "core/kernel/same_place.h"
#include "core/operator/build.h"

namespace hcov {
namespace {

Indices CheckedPresent(const FitProblem& problem) {
  const Index unknowns = problem.points.size();
  if (problem.measurement != nullptr) ColumnWeights(*problem.measurement, unknowns);
  const Index count = problem.measurement != nullptr ? problem.measurement->rows() : unknowns;
  Require(problem.observations.size() == count,
          "observations: {} rows; there must be one per {}, {}", problem.observations.size(),
          problem.measurement != nullptr ? "row of the operator" : "point", count);
  Require(problem.drift.basis().rows() == unknowns,
          "drift: {} rows; it must have one per unknown, {}", problem.drift.basis().rows(),
          unknowns);
  if (problem.scale.size() > 0) CheckScale(problem.scale, unknowns);
  problem.noise.CheckSize(count);
  problem.noise.CheckIsCovariance();

  const KernelEvaluator suits(problem.kernel, problem.points);
  Require(problem.kernel.RequiredDriftDegree(suits.dimension()).has_value(),
          "kernel: {} is not a valid covariance here, so it defines no likelihood; choose another "
          "kernel",
          problem.kernel.ToString());
  CheckVarianceIsDefined(problem.kernel, problem.points, problem.scale, problem.drift);

  Indices present;
  for (Index i = 0; i < count; ++i) {
    const double value = problem.observations[i];
    Require(!std::isinf(value), "observations: {} in row {}; it must be finite, or NaN if missing",
            value, i + 1);
    if (!std::isnan(value)) present.push_back(i);
  }
  Require(std::ssize(present) > problem.drift.terms(),
          "observations: {} present, too few; a fit needs more than the drift has terms, {}",
          present.size(), problem.drift.terms());
  return present;
}

Points PointsOf(const FitProblem& problem, const Indices& present) {
  if (problem.measurement != nullptr) return problem.points;
  Points sites =
      std::ssize(present) == problem.points.size()
          ? problem.points
          : Points(problem.points.coordinates()(present, Eigen::all), problem.points.system());
  return MergeSamePlaces(sites, problem.kernel).value_or(sites);
}

std::vector<Indices> FindRepeats(const Matrix& positions) {
  Indices order = AllIndices(positions.rows());
  const auto before = [&](Index i, Index j) {
    for (Index a = 0; a < positions.cols(); ++a) {
      if (positions(i, a) != positions(j, a)) return positions(i, a) < positions(j, a);
    }
    return false;
  };
  std::ranges::stable_sort(order, before);
  std::vector<Indices> repeats;
  for (auto first = order.begin(); first != order.end();) {
    const auto last = std::find_if(first, order.end(), [&](Index i) { return before(*first, i); });
    if (last - first > 1) repeats.emplace_back(first, last);
    first = last;
  }
  return repeats;
}

}  // namespace

FitData::FitData(const FitProblem& problem)
    : present(CheckedPresent(problem)), points(PointsOf(problem, present)) {
  const bool scaled = problem.scale.size() > 0;
  if (problem.measurement != nullptr) {
    measurement = Selection(present, problem.measurement->rows()) * *problem.measurement;
    measurement->makeCompressed();
  }
  RemoveDrift(problem);
  if (measurement) {
    if (scaled) measurement = ScaleColumns(*measurement, problem.scale);
    gain = AbsoluteRowSums(*measurement).cwiseAbs2().mean();
  } else {
    scale = scaled ? Vector(problem.scale(present)) : Vector(Vector::Ones(size()));
    gain = scale.cwiseAbs2().mean();
    repeats = FindRepeats(points.positions());
  }
  Require(gain > 0, "observations: none sees the field, since the {} is zero for all of them",
          scaled ? "scale" : "operator");
  TakeNoise(problem.noise, problem.observations.size());
}

void FitData::TakeNoise(const Noise& noise, Index count) {
  noise_shape = noise.Variances(count)(present);
  if (noise.is_full()) full_noise_shape = noise.Block(present);
  // Only a scalar adapts to the count.
  if (noise.Variances(count + 1).size() > count) {
    given_noise = noise_shape[0];
    noise_shape.setOnes();
  }
}

void FitData::RemoveDrift(const FitProblem& problem) {
  const Matrix& basis = problem.drift.basis();
  values = problem.observations(present);
  const double largest = values.cwiseAbs().maxCoeff();
  drift = Matrix::Identity(size(), basis.cols());
  projection_ = Vector::Zero(terms());
  if (terms() > 0) {
    Matrix seen = measurement ? Multiply(*measurement, basis) : Matrix(basis(present, Eigen::all));
    CheckDriftIsSeen(problem.drift, seen,
                     measurement ? AbsoluteRowSums(*measurement) : Vector(Vector::Ones(size())));
    const QrFactor qr(std::move(seen));
    triangle_ = qr.R();
    qr.ApplyQ(Transpose::kNo, drift);
    for (int repeat = 0; repeat < 2; ++repeat) {
      const Vector shares = drift.transpose() * values;
      values -= drift * shares;
      projection_ += shares;
    }
  }
  const double left = values.cwiseAbs().maxCoeff();
  Require(left > 1e-13 * largest,
          "observations: they are constant, or follow the mean and drift exactly, so nothing is "
          "left for a kernel to fit");
  Require(left > 1e-40 && left < 1e40,
          "observations: they vary by {:.1e}; rescale them to between 1e-40 and 1e40", left);
}

void FitData::CheckNoiseFree(bool has_noise) const {
  const auto is_exact = [&](Index i) { return !has_noise || noise_shape[i] == 0; };
  const Vector reach = measurement ? AbsoluteRowSums(*measurement) : scale;
  for (Index i = 0; i < size(); ++i) {
    Require(reach[i] > 0 || !is_exact(i),
            "observations: row {} measures nothing that varies, and has no noise; remove it, or "
            "give it a noise variance",
            present[i] + 1);
  }
  for (const Indices& site : repeats) {
    Indices rows;
    for (const Index i : site) {
      if (is_exact(i) && rows.size() < 20) rows.push_back(present[i] + 1);
    }
    Require(rows.size() < 2,
            "points: rows {} coincide and have no noise, so the matrix is singular; average them, "
            "or give them a noise variance, or let the noise be fitted",
            fmt::join(rows, ", "));
  }
}

Vector FitData::BasisCoefficients(const Vector& coefficients) const {
  Matrix sum = projection_ + coefficients;
  SolveLower(Matrix(triangle_.transpose()), Transpose::kYes, sum);
  return sum.col(0);
}

}  // namespace hcov

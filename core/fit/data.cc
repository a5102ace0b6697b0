#include "core/fit/data.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/kernel/same_place.h"
#include "core/operator/build.h"
#include "core/operator/exact_rows.h"
#include "core/posterior/system/identifiability.h"
#include "core/posterior/system/seen_drift.h"

namespace hcov {
namespace {

Indices CheckedPresent(const FitProblem& problem) {
  const Index unknowns = problem.points.size();
  if (problem.measurement != nullptr) ColumnWeights(*problem.measurement, unknowns);
  if (problem.scale.size() > 0) CheckScale(problem.scale, unknowns);

  const KernelEvaluator suits(problem.kernel, problem.points);
  RequireIn("kernel", problem.kernel.RequiredDriftDegree(suits.dimension()).has_value(),
            "{} is not a valid covariance here, so it defines no likelihood; choose another "
            "kernel",
            problem.kernel.ToString());
  CheckVarianceIsDefined(problem.kernel, problem.points, problem.scale, problem.drift);

  return PresentForFit(problem.observations, problem.drift);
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

Indices PresentForFit(const Vector& observations, const Drift& drift) {
  Indices present = PresentObservations(observations);
  RequireIn("observations", std::ssize(present) > drift.terms(),
            "{} present, too few; a fit needs more than the drift has terms, {}", present.size(),
            drift.terms());
  return present;
}

FitData::FitData(const FitProblem& problem)
    : Contrasts{CheckedPresent(problem)}, points(PointsOf(problem, present)) {
  const bool scaled = problem.scale.size() > 0;
  if (problem.measurement != nullptr) {
    measurement = Selection(present, problem.measurement->rows()) * *problem.measurement;
    measurement->makeCompressed();
  }
  const Matrix& basis = problem.drift.basis();
  RemoveDrift(
      problem.observations, problem.drift,
      measurement ? Multiply(*measurement, basis) : Matrix(basis(present, Eigen::all)),
      measurement ? AbsoluteRowSums(*measurement) : Vector(Vector::Ones(std::ssize(present))));
  if (measurement) {
    if (scaled) measurement = ScaleColumns(*measurement, problem.scale);
    gain = AbsoluteRowSums(*measurement).cwiseAbs2().mean();
  } else {
    scale = scaled ? Vector(problem.scale(present)) : Vector(Vector::Ones(size()));
    gain = scale.cwiseAbs2().mean();
    repeats = FindRepeats(points.positions());
  }
  RequireIn("observations", gain > 0, "none sees the field, since the {} is zero for all of them",
            scaled ? "scale" : "operator");
  TakeNoise(problem.noise, problem.observations.size());
}

void FitData::TakeNoise(const Noise& noise, Index count) {
  noise_shape = noise.Variances(count)(present);
  if (noise.is_full()) full_noise_shape = noise.Block(present);
  if (noise.is_scalar()) {
    given_noise = noise_shape[0];
    noise_shape.setOnes();
  }
}

void Contrasts::RemoveDrift(const Vector& observations, const Drift& trend, const Matrix& seen,
                            const Vector& row_sums) {
  values = observations(present);
  const double largest = values.cwiseAbs().maxCoeff();
  SeenDrift orthonormal(trend, seen, row_sums);
  drift = std::move(orthonormal.basis);
  to_drift = std::move(orthonormal.to_drift);
  projection = RemoveTrend(drift, values);
  const double left = values.cwiseAbs().maxCoeff();
  RequireIn("observations", left > 1e-13 * largest,
            "they are constant, or follow the mean and drift exactly, so nothing is "
            "left for a kernel to fit");
  RequireIn("observations", left > 1e-40 && left < 1e40,
            "they vary by {:.1e}; rescale them to between 1e-40 and 1e40", left);
}

void FitData::CheckNoiseFree(bool has_noise) const {
  const auto is_exact = [&](Index i) { return !has_noise || noise_shape[i] == 0; };
  const Vector reach = measurement ? AbsoluteRowSums(*measurement) : scale;
  for (Index i = 0; i < size(); ++i) {
    RequireIn("observations", reach[i] > 0 || !is_exact(i),
              "row {} measures nothing that varies, and has no noise; remove it, or "
              "give it a noise variance",
              present[i] + 1);
  }
  for (const Indices& site : repeats) {
    Indices rows;
    for (const Index i : site) {
      if (is_exact(i) && rows.size() < 20) rows.push_back(present[i] + 1);
    }
    RequireIn("points", rows.size() < 2,
              "rows {} coincide and have no noise, so the matrix is singular; average them, "
              "or give them a noise variance, or let the noise be fitted",
              fmt::join(rows, ", "));
  }
}

Vector Contrasts::BasisCoefficients(const Vector& coefficients) const {
  return to_drift.lazyProduct(projection + coefficients);
}

}  // namespace hcov

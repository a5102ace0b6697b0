#pragma once

#include "hcov/detail/posterior.h"
#include "hcov/detail/rays.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {

struct InverseProblem {
  Points points;
  std::string kernel;
  Matrix measurement;
  Vector observations;
  Matrix noise = Rows({{0.01}});  // One variance, a column of them, or a matrix.
  int drift_degree = 0;
  Matrix drift_table = {};
  Vector prior_mean = {};
  Vector scale = {};
};

struct InverseAnswer {
  PosteriorMean mean;
  PosteriorVariance variance;
};

inline Noise NoiseOf(const InverseProblem& model) {
  if (model.noise.size() == 1) return Noise::Scalar(model.noise(0, 0));
  return model.noise.cols() == 1 ? Noise::Diagonal(model.noise) : Noise::Full(model.noise);
}

inline Drift DriftOf(const InverseProblem& model) {
  if (model.drift_table.size() > 0) return Drift::Table(model.drift_table);
  if (model.drift_degree < 0) return Drift::None(model.points.size());
  return Drift::Polynomial(model.points, model.drift_degree);
}

inline std::shared_ptr<const Covariance> PriorOf(const InverseProblem& model,
                                                 const CovarianceOptions& options) {
  const Kernel kernel = Kernel::Parse(model.kernel);
  return ScaleCovariance(BuildCovariance(model.points, kernel.Normalized(), options, {}),
                         kernel.OverallVariance(), model.scale, {});
}

// The dense answer, and the errors of another in the sense of the tolerance.
class DenseTruth {
 public:
  explicit DenseTruth(const InverseProblem& model) {
    const Kernel kernel = Kernel::Parse(model.kernel);
    Matrix q = reference::KernelMatrix(kernel, model.points);
    if (model.scale.size() > 0) q = model.scale.asDiagonal() * q * model.scale.asDiagonal();
    const Index count = model.observations.size();
    Matrix noise = model.noise;
    if (noise.cols() == 1)
      noise = model.noise.replicate(count / noise.rows(), 1).col(0).asDiagonal();
    const Matrix drift =
        model.drift_table.size() > 0
            ? model.drift_table
            : reference::PolynomialDrift(model.points.coordinates(), model.drift_degree);
    exact_ = reference::Invert(
        {q, model.measurement, noise, drift, model.observations, model.prior_mean});
    const bool ordinary = kernel.RequiredDriftDegree(model.points.dimension()) == -1;
    variance_unit_ = ordinary ? q.diagonal().maxCoeff() : exact_.variance.maxCoeff();
  }

  double MeanError(const InverseAnswer& answer) const {
    const double average = exact_.mean.mean();
    return RelativeError(answer.mean.mean.array() - average, exact_.mean.array() - average);
  }
  double DriftError(const InverseAnswer& answer) const {
    return RelativeError(answer.mean.drift, exact_.drift);
  }
  double VarianceError(const InverseAnswer& answer) const {
    return LargestError(answer.variance.variance, exact_.variance) / variance_unit_;
  }

 private:
  reference::Inversion exact_;
  double variance_unit_;
};

// Kriging: the first points are the sites.
inline InverseProblem AtSites(Points points, Index sites, std::string kernel) {
  const Index size = points.size();
  return {std::move(points), std::move(kernel), Matrix::Identity(sites, size),
          Centred(sites, 1, 1)};
}

// 40 rows that each weigh about 5% of 600 unknowns.
inline InverseProblem Averages(std::string kernel, Index dimension = 2) {
  return {Points(LatticePoints(600, dimension, 2)), std::move(kernel),
          RandomMeasurement(40, 600, 0.05, 3).cwiseAbs() / 15, 3 + Centred(40, 1, 5).array()};
}

inline Matrix DistinctPoints(Index count) {
  Indices cells = Shuffled(1024, 6);
  cells.resize(count);
  return Grid({{0, 1, 32}, {0, 1, 32}}).Centres()(cells, Eigen::all);
}

// Noisy travel times through a smooth anomaly. The condition number of H Q Hᵀ + R is about 1e9.
inline InverseProblem Crosswell() {
  const Grid grid({{0, 70, 42}, {0, 40, 24}});
  const Matrix h = TraceRays(grid, CrosswellRays(grid, 12, 24));
  const Matrix offsets = grid.Centres().rowwise() - Rows({{30, 22}}).row(0);
  const Vector slowness = 4 + (-offsets.rowwise().squaredNorm().array() / 150).exp();
  return {Points(grid), "gaussian(length=10)", h, h * slowness + 0.017 * Centred(h.rows(), 1, 7),
          Rows({{1e-4}})};
}

}  // namespace hcov

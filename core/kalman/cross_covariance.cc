#include "core/kalman/cross_covariance.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {
namespace {

using Track = CrossCovarianceFilter::Track;

constexpr std::int32_t kStateVersion = 1;

Track LoadTrack(Reader& reader, Index size, Index columns) {
  Track track{reader.ReadMatrix<Vector>(), reader.ReadMatrix<Matrix>()};
  RequireIntact(track.mean.size() == size && HasShape(track.cross, size, columns),
                "a filter's cross-covariance");
  return track;
}

}  // namespace

Matrix CrossCovarianceSources(const Dynamics& dynamics, const Covariance& source,
                              const Context& context) {
  const Index m = dynamics.measurement->rows();
  Matrix sensors(dynamics.size(), 3 * m);
  sensors.leftCols(m) = Matrix(*dynamics.measurement).transpose();
  sensors.middleCols(m, m) = MultiplyTransposed(*dynamics.transition, sensors.leftCols(m));
  sensors.rightCols(m) = MultiplyTransposed(*dynamics.transition, sensors.middleCols(m, m));
  return source.Apply(sensors, context);
}

CrossCovarianceFilter::CrossCovarianceFilter(Dynamics dynamics,
                                             std::shared_ptr<const Matrix> sources,
                                             const Vector& mean, const Context& context)
    : dynamics_(std::move(dynamics)),
      sources_(std::move(sources)),
      second_{mean, dynamics_.initial_scale * *sources_} {
  if (dynamics_.initial)
    second_.cross += CrossCovarianceSources(dynamics_, *dynamics_.initial, context);
  first_ = {mean, second_.cross.leftCols(2 * sources_->cols() / 3)};
}

CrossCovarianceFilter::CrossCovarianceFilter(Dynamics dynamics,
                                             std::shared_ptr<const Matrix> sources, Reader& reader)
    : dynamics_(std::move(dynamics)), sources_(std::move(sources)) {
  RequireIntact(reader.Read<std::int32_t>() == kStateVersion, "the version of a filter's state");
  step_ = reader.Read<Index>();
  first_ = LoadTrack(reader, dynamics_.size(), 2 * dynamics_.measurement->rows());
  second_ = LoadTrack(reader, dynamics_.size(), 3 * dynamics_.measurement->rows());
}

void CrossCovarianceFilter::Save(Writer& writer) const {
  writer.Write(kStateVersion);
  writer.Write(step_);
  for (const Track* track : {&first_, &second_}) {
    writer.WriteMatrix(track->mean);
    writer.WriteMatrix(track->cross);
  }
}

std::size_t CrossCovarianceFilter::bytes() const {
  return 2 * BytesOf(first_.mean) + BytesOf(first_.cross) + BytesOf(second_.cross);
}

// With Xᵢ = P Fᵀⁱ Hᵀ, the exact prediction is Xᵢ = F Xᵢ₊₁ + Q Fᵀⁱ Hᵀ, which never closes.
void CrossCovarianceFilter::Predict(double interval, const Vector& forcing) {
  const SparseMatrix& f = *dynamics_.transition;
  const Index m = dynamics_.measurement->rows();
  for (Track* track : {&first_, &second_}) {
    track->mean = Multiply(f, track->mean);
    if (forcing.size() > 0) track->mean += forcing;
  }

  // To first order, F Xᵢ₊₁ = F Xᵢ + X₁ − X₀.
  Matrix& x = first_.cross;
  const Matrix slope = x.rightCols(m) - x.leftCols(m);
  x = Multiply(f, x) + interval * sources_->leftCols(2 * m);
  x.leftCols(m) += slope;
  x.rightCols(m) += slope;

  // To second order, X₃ = 3 X₂ − 3 X₁ + X₀.
  Matrix& z = second_.cross;
  Matrix shifted(z.rows(), 3 * m);
  shifted.leftCols(2 * m) = z.rightCols(2 * m);
  shifted.rightCols(m) = 3 * (z.rightCols(m) - z.middleCols(m, m)) + z.leftCols(m);
  z = Multiply(f, shifted) + interval * *sources_;
  ++step_;
}

// Returns false if the innovation covariance is not positive definite.
bool CrossCovarianceFilter::Update(Track& track, const FilterSteps& step, const Indices& present,
                                   const Matrix& noise) const {
  const SparseMatrix& h = *dynamics_.measurement;
  Matrix seen = Multiply(h, track.cross)(present, Eigen::all);
  const Matrix signal = seen(Eigen::all, present);
  Matrix factor = 0.5 * (signal + signal.transpose()) + noise;
  if (!FactorCholesky(factor, {})) return false;
  Vector weights = Vector(step.series.row(0).transpose() - Multiply(h, track.mean))(present);
  if (step.log != nullptr) step.log->Add(step.first_row, present, weights, factor);
  SolveInnovation(factor, weights);
  SolveInnovation(factor, seen);
  const Matrix cross = track.cross(Eigen::all, present);
  track.mean.noalias() += cross * weights;
  track.cross.noalias() -= cross * seen;
  return true;
}

double CrossCovarianceFilter::Drift() const {
  return gauge_.OfMeans(first_.mean - second_.mean, first_.mean);
}

std::shared_ptr<const Filter> CrossCovarianceFilter::Advance(const FilterSteps& steps,
                                                             const Context& context) const {
  RequireIn("operator", steps.measurement == nullptr,
            "given for a step; the cross-covariance algorithm keeps the H that it began "
            "with, so use reduced-basis");
  RequireIn("transition", steps.transitions.empty(),
            "given for a step; the cross-covariance algorithm keeps one F, so use reduced-basis");
  const Noise& noise = steps.noise != nullptr ? *steps.noise : *dynamics_.noise;
  auto next = std::make_shared<CrossCovarianceFilter>(*this);
  const Index count = steps.series.rows();
  for (Index row = 0; row < count; ++row) {
    context.Report("filtering", static_cast<double>(row) / static_cast<double>(count));
    next->Predict(steps.Interval(row), steps.Forcing(row, dynamics_.forcing));
    const Indices present = ObservedAt(steps.series, row);
    const Matrix block = noise.Block(present);
    if (!present.empty() &&
        !(Update(next->first_, steps.Slice(row, 1, steps.log), present, block) &&
          Update(next->second_, steps.Slice(row, 1, nullptr), present, block))) {
      FailIn("algorithm", ErrorCode::kNumerical,
             "cross-covariance lost a positive definite H P H' + R at step {}, as it has "
             "drifted or the noise is too small; use reduced-basis",
             next->step_);
    }
    if (const double drift = next->Drift();
        !(drift <= std::max(dynamics_.aims.mean, TransitionAims().mean))) {
      FailIn("algorithm", ErrorCode::kNumerical,
             "cross-covariance has drifted by about {:.1f}% at step {}; it suits short "
             "series with F close to I, so use reduced-basis",
             100 * drift, next->step_);
    }
  }
  return next;
}

std::shared_ptr<const Filter> CrossCovarianceFilter::Forecast(Index steps,
                                                              const Context& context) const {
  auto next = std::make_shared<CrossCovarianceFilter>(*this);
  for (Index done = 0; done < steps; ++done) {
    context.Report("forecasting", static_cast<double>(done) / static_cast<double>(steps));
    next->Predict(1, dynamics_.forcing);
  }
  if (!next->first_.mean.allFinite()) {
    FailIn("transition", ErrorCode::kNumerical, "the forecast overflowed; F must not grow so fast");
  }
  return next;
}

FilterField CrossCovarianceFilter::Mean(const Context& /*context*/) const {
  return {first_.mean, Drift() + dynamics_.process->accuracy().relative};
}

FilterField CrossCovarianceFilter::Variance(const Context& /*context*/) const {
  FailIn("variance", ErrorCode::kInvalidArgument,
         "requested; the cross-covariance algorithm carries none, so use reduced-basis");
}

Moments CrossCovarianceFilter::Totals(Totalling& /*totalling*/, bool /*checks*/,
                                      const Context& /*context*/) const {
  FailIn("aggregates", ErrorCode::kInvalidArgument,
         "requested; the cross-covariance algorithm carries no variance, so use reduced-basis");
}

}  // namespace hcov

#include "core/kalman/reduced_filter.h"

#include <algorithm>
#include <utility>

#include "core/base/cached.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/operator/entries.h"
#include "core/posterior/aggregates/uncertainty.h"

namespace hcov {
namespace {

using Track = ReducedTrack;

// Version 1 had no aims and no units, and version 2 no intervals.
constexpr std::int32_t kStateVersion = 3;
// What another F does outside the basis is not probed, and shows only in the two filters'
// difference.
constexpr double kOtherTransitionMargin = 3;

void SaveTrack(const Track& track, Writer& writer) {
  writer.WriteMatrix(track.mean);
  writer.WriteMatrix(track.covariance);
  writer.WriteMatrix(track.frozen_gain);
}

Track LoadTrack(const Dynamics& dynamics, Index rank, Reader& reader) {
  Track track{reader.ReadMatrix<Vector>(), reader.ReadMatrix<Matrix>(),
              reader.ReadMatrix<Matrix>()};
  RequireIntact(track.mean.size() == dynamics.size() && HasShape(track.covariance, rank, rank) &&
                    (track.frozen_gain.size() == 0 ||
                     HasShape(track.frozen_gain, rank, dynamics.measurement->rows())),
                "a filter's state");
  return track;
}

std::size_t TrackBytes(const Track& track) {
  return BytesOf(track.mean) + BytesOf(track.covariance) + BytesOf(track.frozen_gain);
}

}  // namespace

ReducedHeader ReadReducedHeader(Reader& reader, Index size) {
  ReducedHeader header = {reader.Read<std::int32_t>()};
  RequireIntact(header.version >= 1 && header.version <= kStateVersion,
                "the version of a filter's state");
  if (header.version == 1) return header;
  header.aims = {reader.Read<double>(), reader.Read<double>()};
  RequireIntact(header.aims.mean > 0 && header.aims.variance > 0, "a filter's aims");
  header.units = reader.ReadMatrix<Vector>();
  const auto units = header.units.array();
  RequireIntact(units.size() == 0 || (units.size() == size && (units > 0 && units <= 1).all()),
                "a filter's units");
  return header;
}

ReducedFilter::ReducedFilter(Dynamics dynamics, ReducedPlan plan, const Vector& mean)
    : dynamics_(Share(std::move(dynamics))),
      plan_(std::move(plan)),
      fine_{mean, plan_.fine->Initial(dynamics_->initial_scale)} {
  if (dynamics_->units.size() > 0) fine_.mean.array() /= dynamics_->units.array();
  if (plan_.coarse) coarse_ = {fine_.mean, plan_.coarse->Initial(dynamics_->initial_scale)};
}

ReducedFilter::ReducedFilter(Dynamics dynamics, Reader& reader, const ReducedHeader& header,
                             const Context& context)
    : dynamics_(Share(std::move(dynamics))), step_(reader.Read<Index>()) {
  if (header.version >= 3) {
    intervals_ = reader.ReadValues<std::vector<double>>();
    has_varied_ = reader.ReadFlag();
  }
  plan_ = LoadReducedPlan(*dynamics_, reader, context);
  RequireIntact(step_ >= std::ssize(intervals_) && (plan_.coarse || plan_.fine->is_whole()),
                "a filter's state");
  fine_ = LoadTrack(*dynamics_, plan_.fine->rank(), reader);
  if (plan_.coarse) coarse_ = LoadTrack(*dynamics_, plan_.coarse->rank(), reader);
  if (header.version > 1) return;
  // Such a gain may have frozen while a small part was still moving.
  for (Track* track : {&fine_, &coarse_}) track->frozen_gain.resize(0, 0);
}

void ReducedFilter::Save(Writer& writer) const {
  writer.Write(kStateVersion);
  writer.Write(dynamics_->aims.mean);
  writer.Write(dynamics_->aims.variance);
  writer.WriteMatrix(dynamics_->units);
  writer.Write(step_);
  writer.WriteValues(intervals_);
  writer.WriteFlag(has_varied_);
  SaveReducedPlan(plan_, writer);
  SaveTrack(fine_, writer);
  if (plan_.coarse) SaveTrack(coarse_, writer);
}

std::size_t ReducedFilter::bytes() const {
  return plan_.bytes() + TrackBytes(fine_) + TrackBytes(coarse_) + BytesOf(intervals_);
}

std::shared_ptr<const Filter> ReducedFilter::Advance(const FilterSteps& steps,
                                                     const Context& context) const {
  const Vector& units = dynamics_->units;
  if (units.size() == 0) return Run(steps.size(), &steps, context);
  FilterSteps in_units = steps.Slice(0, steps.size(), steps.log);
  SparseMatrix measurement;
  if (steps.measurement != nullptr) {
    measurement = ScaleColumns(*steps.measurement, units);
    in_units.measurement = &measurement;
  }
  std::vector<Vector> forcing;
  for (const Vector& own : steps.forcing) forcing.emplace_back(own.cwiseQuotient(units));
  std::vector<std::shared_ptr<const SparseMatrix>> transitions;
  for (const auto& own : steps.transitions) {
    transitions.push_back(std::make_shared<const SparseMatrix>(InUnits(*own, units)));
  }
  in_units.forcing = forcing;
  in_units.transitions = transitions;
  return Run(steps.size(), &in_units, context);
}

std::shared_ptr<const Filter> ReducedFilter::Forecast(Index steps, const Context& context) const {
  return Run(steps, nullptr, context);
}

std::shared_ptr<const Filter> ReducedFilter::Run(Index count, const FilterSteps* data,
                                                 const Context& context) const {
  auto next = std::make_shared<ReducedFilter>(*this);
  for (Index row = 0; data != nullptr && row < count; ++row) {
    if (data->Interval(row) == 1) continue;
    next->intervals_.resize(step_ + row, 1);
    next->intervals_.push_back(data->Interval(row));
  }
  next->has_varied_ = has_varied_ || (data != nullptr && !data->transitions.empty());
  ParallelFor(plan_.coarse ? 2 : 1, [&](Index task) {
    const bool is_check = task == 1;
    Track& track = is_check ? next->coarse_ : next->fine_;
    Stepper stepper(*dynamics_, is_check ? *plan_.coarse : *plan_.fine, data, is_check, context,
                    track);
    for (Index row = 0; row < count; ++row) {
      context.ThrowIfCancelled();
      if (!is_check) {
        context.Report("filtering", static_cast<double>(row) / static_cast<double>(count));
      }
      stepper.Step(row, {step_ + row + 1, dynamics_->initial_scale, next->intervals_});
    }
    if (!track.mean.allFinite() || !track.covariance.allFinite()) {
      FailIn("transition", ErrorCode::kNumerical,
             "the state overflowed by step {}; F must not grow so fast", step_ + count);
    }
  });
  next->step_ += count;
  return next;
}

Filter::State ReducedFilter::Smoothed(const Hindsight& later, const Context& context) const {
  auto next = std::make_shared<ReducedFilter>(*this);
  const auto smooth = [&](const ReducedSpace& space, const Adjoint& adjoint, Track& track) {
    if (adjoint.pull.size() > 0) track.mean += space.Expand(track.covariance * adjoint.pull);
    if (adjoint.root.size() == 0) return;
    const Matrix taken = MultiplyDense(track.covariance, adjoint.root.transpose(), context);
    track.covariance -= MultiplyDense(taken, taken.transpose(), context);
  };
  smooth(*plan_.fine, later[0], next->fine_);
  if (plan_.coarse) smooth(*plan_.coarse, later[1], next->coarse_);
  return next;
}

double ReducedFilter::ErrorFrom(double gap) const {
  double error = FrozenDrift(*dynamics_) * static_cast<double>(step_);
  if (!plan_.coarse) return error;
  for (const Covariance* source : dynamics_->Sources()) error += source->accuracy().relative;
  return error + (has_varied_ ? kOtherTransitionMargin : 1) * gap;
}

Vector ReducedFilter::ToUser(const Vector& values) const {
  return dynamics_->units.size() > 0 ? values.cwiseProduct(dynamics_->units) : values;
}

FilterField ReducedFilter::Mean(const Context& /*context*/) const {
  if (!plan_.coarse) return {ToUser(fine_.mean), ErrorFrom(0)};
  const double gap = gauge_->OfMeans(fine_.mean - coarse_.mean, fine_.mean);
  return {ToUser(fine_.mean), ErrorFrom(std::max(gap, plan_.fine->outside().Escaped(step_)))};
}

FilterField ReducedFilter::Variance(const Context& /*context*/) const {
  const Vector variance = plan_.fine->Variance(fine_.covariance, elapsed());
  if (!variance.allFinite()) {
    FailIn("transition", ErrorCode::kNumerical, "the variance overflowed; F must not grow so fast");
  }
  double gap = 0;
  if (plan_.coarse) {
    const Vector check = plan_.coarse->Variance(coarse_.covariance, elapsed());
    gap = plan_.VarianceError(*gauge_, variance, check, elapsed());
  }
  return {ToUser(ToUser(variance)), ErrorFrom(gap)};
}

Matrix ReducedFilter::VariancesOfTotals(const ReducedSpace& space, const Matrix& covariance,
                                        const SparseMatrix& a, Totalling& totalling,
                                        const Context& context) const {
  const Matrix& seen = totalling.Once(&space.basis(), [&] { return space.Observe(a); });
  const auto diagonal = [&](const Matrix& inner) -> Vector {
    return (seen * inner).cwiseProduct(seen).rowwise().sum();
  };
  Matrix variances = Matrix::Zero(a.rows(), 2);
  variances.col(0) = diagonal(covariance);
  const std::vector<const Covariance*> sources = dynamics_->Sources();
  for (std::size_t j = 0; j < sources.size() && !space.is_whole(); ++j) {
    const Matrix& inside = space.portions()[j].inside;
    const Matrix& left_out = totalling.Once(&inside, [&] {
      return Matrix(PriorVariances(*sources[j], a, context) - diagonal(inside));
    });
    variances.col(0) += space.Weight(j, elapsed()) * left_out;
    variances.col(1) += space.Weight(j, elapsed(), &Outside::reshaped) * left_out.cwiseAbs();
  }
  return variances.cwiseMax(0);
}

// A total may happen to cancel, so its error counts against its deviation if that is larger.
Moments ReducedFilter::Totals(Totalling& totalling, bool /*checks*/, const Context& context) const {
  const Vector& units = dynamics_->units;
  const SparseMatrix scaled =
      units.size() > 0 ? ScaleColumns(totalling.matrix(), units) : SparseMatrix();
  const SparseMatrix& a = units.size() > 0 ? scaled : totalling.matrix();
  const Matrix fine = VariancesOfTotals(*plan_.fine, fine_.covariance, a, totalling, context);
  Moments totals = {Multiply(a, fine_.mean), fine.col(0)};
  RequireIn("aggregates", totals.means.allFinite() && fine.allFinite(),
            "they overflow; rescale them or the kernel");
  if (!plan_.coarse) return totals;
  const Vector means = Multiply(a, coarse_.mean);
  const Matrix coarse = VariancesOfTotals(*plan_.coarse, coarse_.covariance, a, totalling, context);
  const double size = std::max(totals.means.norm(), std::sqrt(fine.col(0).sum()));
  const double gap = std::max((fine.col(0) - coarse.col(0)).norm(), fine.col(1).norm());
  totals.errors = {ErrorFrom(RelativeGap((totals.means - means).norm(), size)),
                   ErrorFrom(RelativeGap(gap, fine.col(0).norm()))};
  return totals;
}

}  // namespace hcov

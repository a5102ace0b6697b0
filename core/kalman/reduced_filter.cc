#include "core/kalman/reduced_filter.h"

#include <algorithm>
#include <utility>

#include "core/base/error.h"
#include "core/base/parallel.h"
#include "core/kalman/reduced_probes.h"

namespace hcov {
namespace {

using Track = ReducedFilter::Track;

// Version 1 had no aims and no units.
constexpr std::int32_t kStateVersion = 2;
constexpr Index kFreezeInterval = 16;

// The gain is frozen once a step changes the covariance by less than this share.
double FrozenDrift(const Dynamics& dynamics) { return std::min(1e-9, 1e-6 * dynamics.aims.mean); }

// Takes one track through a run of steps.
class Stepper {
 public:
  Stepper(const Dynamics& dynamics, const ReducedSpace& space, const FilterSteps* data,
          const Context& context, Track& track)
      : dynamics_(dynamics), space_(space), data_(data), context_(context), track_(track) {
    if (data == nullptr) return;
    if (data->measurement != nullptr) measurement_ = data->measurement;
    seen_ = space.Observe(*measurement_);
    noise_ = (data->noise != nullptr ? *data->noise : *dynamics.noise)
                 .Block(AllIndices(measurement_->rows()));
    if (data->measurement != nullptr && !space.is_whole()) {
      const Matrix unseen = ProjectOut(space.basis(), Matrix(*measurement_).transpose());
      outside_cross_ = ProjectOut(space.basis(), dynamics.process->Apply(unseen, context));
      outside_noise_ = unseen.transpose() * outside_cross_;
    }
  }

  // `row` counts within the run, and `step` from the filter's start. Only the check corrects its
  // mean outside the basis, so that what the other one omits shows in their difference.
  void Step(Index row, Index step, bool is_check) {
    moved_.noalias() = *dynamics_.transition * track_.mean;
    track_.mean.swap(moved_);
    const Indices present = data_ != nullptr ? ObservedAt(data_->series, row) : Indices();
    if (present.empty()) {
      Thaw();
      space_.Predict(track_.covariance, context_);
      return;
    }
    const Vector innovation = data_->series.row(row).transpose() - *measurement_ * track_.mean;
    const bool regular = std::ssize(present) == seen_.rows() && data_->measurement == nullptr &&
                         data_->noise == nullptr;
    if (!regular) {
      StepIrregularly(innovation(present), present, step, is_check);
    } else if (track_.frozen_gain.size() == 0) {
      StepRegularly(innovation, step);
    } else {
      StepFrozen(innovation, data_->series.rows() - row);
    }
  }

 private:
  void Thaw() {
    track_.frozen_gain.resize(0, 0);
    full_gain_.resize(0, 0);
  }

  void Correct(const Matrix& gain, const Vector& innovation) {
    const Vector change = gain * innovation;
    track_.mean += space_.Expand(change);
  }

  void StepFrozen(const Vector& innovation, Index steps_left) {
    if (full_gain_.size() == 0 && steps_left > innovation.size()) {
      full_gain_ = space_.Expand(track_.frozen_gain);
    }
    if (full_gain_.size() == 0) {
      Correct(track_.frozen_gain, innovation);
    } else {
      track_.mean.noalias() += full_gain_ * innovation;
    }
  }

  void StepRegularly(const Vector& innovation, Index step) {
    Matrix& covariance = track_.covariance;
    Matrix change = step % kFreezeInterval == 0 ? covariance : Matrix();
    space_.Predict(covariance, context_);
    ReducedGain update = UpdateCovariance(covariance, seen_, noise_, context_);
    Correct(update.gain, innovation);
    if (change.size() == 0) return;
    change -= covariance;
    if (HasSettled(covariance, change)) track_.frozen_gain = std::move(update.gain);
  }

  // Each part is judged by its own size: a small one may still be moving when the large have ended.
  bool HasSettled(const Matrix& covariance, const Matrix& change) const {
    const double drift = FrozenDrift(dynamics_);
    if (change.norm() > drift * covariance.norm()) return false;
    if (space_.is_whole()) {
      const Vector sizes = (covariance + space_.process()).diagonal().cwiseAbs().cwiseSqrt();
      for (Index j = 0; j < sizes.size(); ++j) {
        if ((change.col(j).array().abs() > drift * sizes[j] * sizes.array()).any()) return false;
      }
    }
    // The gain rests on H P, which can be a tiny part of P.
    const Vector cross =
        (seen_ * covariance).rowwise().norm() + (seen_ * space_.process()).rowwise().norm();
    return ((seen_ * change).rowwise().norm().array() <= drift * cross.array()).all();
  }

  void StepIrregularly(Vector innovation, const Indices& present, Index step, bool is_check) {
    Thaw();
    space_.Predict(track_.covariance, context_);
    Matrix noise = noise_(present, present);
    const bool sees_outside = outside_noise_.size() > 0;
    const double weight = space_.outside().surviving.Accumulated(step, dynamics_.initial_scale);
    if (sees_outside) noise += weight * outside_noise_(present, present);
    const ReducedGain update =
        UpdateCovariance(track_.covariance, seen_(present, Eigen::all), noise, context_);
    Correct(update.gain, innovation);
    if (!sees_outside || !is_check) return;
    SolveInnovation(update.innovation, innovation);
    for (Index i = 0; i < innovation.size(); ++i) {
      track_.mean += weight * innovation(i) * outside_cross_.col(present[i]);
    }
  }

  const Dynamics& dynamics_;
  const ReducedSpace& space_;
  const FilterSteps* data_;
  const Context& context_;
  Track& track_;
  const SparseMatrix* measurement_ = dynamics_.measurement.get();
  Matrix seen_;
  Matrix noise_;
  // Q⊥ Hᵀ and H Q⊥ Hᵀ. Empty for the filter's own H, whose rows lie in the basis.
  Matrix outside_cross_;
  Matrix outside_noise_;
  Matrix full_gain_;
  Vector moved_;
};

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
    : dynamics_(std::move(dynamics)),
      plan_(std::move(plan)),
      fine_{mean, dynamics_.initial_scale * plan_.fine->process()} {
  if (dynamics_.units.size() > 0) fine_.mean.array() /= dynamics_.units.array();
  if (plan_.coarse) coarse_ = {fine_.mean, dynamics_.initial_scale * plan_.coarse->process()};
}

ReducedFilter::ReducedFilter(Dynamics dynamics, Reader& reader, const ReducedHeader& header,
                             const Context& context)
    : dynamics_(std::move(dynamics)) {
  step_ = reader.Read<Index>();
  plan_ = LoadReducedPlan(dynamics_, reader, context);
  RequireIntact(step_ >= 0 && (plan_.coarse || plan_.fine->is_whole()), "a filter's state");
  fine_ = LoadTrack(dynamics_, plan_.fine->rank(), reader);
  if (plan_.coarse) coarse_ = LoadTrack(dynamics_, plan_.coarse->rank(), reader);
  if (header.version > 1) return;
  // Such a gain may have frozen while a small part was still moving.
  for (Track* track : {&fine_, &coarse_}) track->frozen_gain.resize(0, 0);
}

void ReducedFilter::Save(Writer& writer) const {
  writer.Write(kStateVersion);
  writer.Write(dynamics_.aims.mean);
  writer.Write(dynamics_.aims.variance);
  writer.WriteMatrix(dynamics_.units);
  writer.Write(step_);
  SaveReducedPlan(plan_, writer);
  SaveTrack(fine_, writer);
  if (plan_.coarse) SaveTrack(coarse_, writer);
}

std::size_t ReducedFilter::bytes() const {
  return plan_.bytes() + TrackBytes(fine_) + TrackBytes(coarse_);
}

std::shared_ptr<const Filter> ReducedFilter::Advance(const FilterSteps& steps,
                                                     const Context& context) const {
  if (steps.measurement == nullptr || dynamics_.units.size() == 0) {
    return Run(steps.series.rows(), &steps, context);
  }
  const SparseMatrix measurement = ScaleColumns(*steps.measurement, dynamics_.units);
  const FilterSteps in_units = {steps.series, &measurement, steps.noise};
  return Run(steps.series.rows(), &in_units, context);
}

std::shared_ptr<const Filter> ReducedFilter::Forecast(Index steps, const Context& context) const {
  return Run(steps, nullptr, context);
}

std::shared_ptr<const Filter> ReducedFilter::Run(Index count, const FilterSteps* data,
                                                 const Context& context) const {
  auto next = std::make_shared<ReducedFilter>(*this);
  ParallelFor(plan_.coarse ? 2 : 1, [&](Index task) {
    const bool is_check = task == 1;
    Track& track = is_check ? next->coarse_ : next->fine_;
    Stepper stepper(dynamics_, is_check ? *plan_.coarse : *plan_.fine, data, context, track);
    for (Index row = 0; row < count; ++row) {
      context.ThrowIfCancelled();
      if (!is_check) {
        context.Report("filtering", static_cast<double>(row) / static_cast<double>(count));
      }
      stepper.Step(row, step_ + row + 1, is_check);
    }
    if (!track.mean.allFinite() || !track.covariance.allFinite()) {
      FailIn("transition", ErrorCode::kNumerical,
             "the state overflowed by step {}; F must not grow so fast", step_ + count);
    }
  });
  next->step_ += count;
  return next;
}

double ReducedFilter::LeastError() const {
  const double frozen = FrozenDrift(dynamics_) * static_cast<double>(step_);
  return frozen + (plan_.coarse ? dynamics_.process->accuracy().relative : 0);
}

Vector ReducedFilter::ToUser(const Vector& values) const {
  return dynamics_.units.size() > 0 ? values.cwiseProduct(dynamics_.units) : values;
}

FilterField ReducedFilter::Mean(const Context& /*context*/) const {
  if (!plan_.coarse) return {ToUser(fine_.mean), LeastError()};
  const double gap = gauge_.OfMeans(fine_.mean - coarse_.mean, fine_.mean);
  return {ToUser(fine_.mean), LeastError() + std::max(gap, plan_.fine->outside().Escaped(step_))};
}

FilterField ReducedFilter::Variance(const Context& /*context*/) const {
  const double scale = dynamics_.initial_scale;
  FilterField field{plan_.fine->Variance(fine_.covariance, step_, scale), LeastError()};
  if (!field.values.allFinite()) {
    FailIn("transition", ErrorCode::kNumerical, "the variance overflowed; F must not grow so fast");
  }
  if (plan_.coarse) {
    const Vector check = plan_.coarse->Variance(coarse_.covariance, step_, scale);
    field.error_estimate += plan_.VarianceError(gauge_, field.values, check, step_, scale);
  }
  field.values = ToUser(ToUser(field.values));
  return field;
}

}  // namespace hcov

#include "core/kalman/reduced_stepper.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/cached.h"
#include "core/base/linalg.h"
#include "core/kalman/reduced_probes.h"

namespace hcov {
namespace {

constexpr Index kFreezeInterval = 16;
// What a closure and its place in the log take.
constexpr std::size_t kLinkBytes = 160;

double IntervalOf(const Elapsed& elapsed, Index step) {
  return step >= 1 && step <= std::ssize(elapsed.intervals) ? elapsed.intervals[step - 1] : 1;
}

}  // namespace

double FrozenDrift(const Dynamics& dynamics) { return std::min(1e-9, 1e-6 * dynamics.aims.mean); }

Stepper::Stepper(const Dynamics& dynamics, const ReducedSpace& space, const FilterSteps* data,
                 bool is_check, const Context& context, ReducedTrack& track)
    : dynamics_(dynamics),
      space_(space),
      data_(data),
      is_check_(is_check),
      context_(context),
      track_(track) {
  if (data == nullptr) return;
  if (!is_check) log_ = data->log;
  if (data->log != nullptr && data->log->smooths())
    chain_ = &data->log->chains.at(is_check ? 1 : 0);
  if (data->measurement != nullptr) measurement_ = data->measurement;
  seen_ = space.Observe(*measurement_);
  noise_ = (data->noise != nullptr ? *data->noise : *dynamics.noise)
               .Block(AllIndices(measurement_->rows()));
  if (data->measurement == nullptr || space.is_whole()) return;
  const Matrix unseen = ProjectOut(space.basis(), Matrix(*measurement_).transpose(), context);
  for (const Covariance* source : dynamics.Sources()) {
    outside_cross_.push_back(ProjectOut(space.basis(), source->Apply(unseen, context), context));
    outside_noise_.emplace_back(unseen.transpose() * outside_cross_.back());
  }
}

void Stepper::Step(Index row, const Elapsed& elapsed) {
  Move(row, elapsed);
  const Indices present = data_ != nullptr ? ObservedAt(data_->series, row) : Indices();
  if (present.empty()) {
    Thaw();
    Predict(track_.covariance);
    Log(row, present, {}, nullptr);
    return;
  }
  Vector innovation = data_->series.row(row).transpose() - *measurement_ * track_.mean;
  std::shared_ptr<const LoggedUpdate> update;
  if (std::ssize(present) < seen_.rows() || data_->measurement != nullptr ||
      data_->noise != nullptr || other_transition_) {
    innovation = Vector(innovation(present));
    update = StepIrregularly(innovation, present, elapsed);
  } else if (track_.frozen_gain.size() == 0) {
    update = StepRegularly(innovation, elapsed.steps);
  } else {
    update = StepFrozen(innovation, data_->size() - row);
  }
  Log(row, present, innovation, update);
}

// Takes up this step's interval and F, and predicts the mean.
void Stepper::Move(Index row, const Elapsed& elapsed) {
  interval_ = IntervalOf(elapsed, elapsed.steps);
  if (interval_ != IntervalOf(elapsed, elapsed.steps - 1)) Thaw();
  if (auto other = data_ != nullptr ? data_->Transition(row) : nullptr;
      other != other_transition_) {
    transition_ = Share(space_.Reduce(other));
    other_transition_ = std::move(other);
    if (chain_ != nullptr) chain_->bytes += BytesOf(transition_->dense);
  }
  moved_.noalias() = (other_transition_ ? *other_transition_ : *dynamics_.transition) * track_.mean;
  track_.mean.swap(moved_);
  const Vector& forcing =
      data_ != nullptr ? data_->Forcing(row, dynamics_.forcing) : dynamics_.forcing;
  if (forcing.size() > 0) track_.mean += forcing;
}

void Stepper::Thaw() {
  track_.frozen_gain.resize(0, 0);
  track_.frozen_update = nullptr;
  full_gain_.resize(0, 0);
}

void Stepper::Predict(Matrix& covariance) const {
  transition_->Predict(covariance, space_.process(), interval_, context_);
}

void Stepper::Correct(const Matrix& gain, const Vector& innovation) {
  const Vector change = gain * innovation;
  track_.mean += space_.Expand(change);
}

std::shared_ptr<const LoggedUpdate> Stepper::ForLog(const ReducedGain& update, const Matrix& seen) {
  if (log_ == nullptr && chain_ == nullptr) return nullptr;
  LoggedUpdate logged = {update.innovation.triangularView<Eigen::Lower>()};
  if (chain_ != nullptr) {
    logged.whitened = {seen, update.gain * logged.lower};
    SolveLower(logged.lower, Transpose::kNo, logged.whitened.seen);
    chain_->bytes += 2 * BytesOf(seen) + BytesOf(logged.lower);
  }
  return Share(std::move(logged));
}

void Stepper::Log(Index row, const Indices& present, const Vector& innovation,
                  const std::shared_ptr<const LoggedUpdate>& update) {
  if (log_ != nullptr && update)
    log_->Add(data_->first_row + row, present, innovation, update->lower);
  if (chain_ == nullptr) return;
  Matrix whitened = innovation;
  if (update) SolveLower(update->lower, Transpose::kNo, whitened);
  chain_->bytes += kLinkBytes + BytesOf(whitened);
  chain_->links[data_->first_row + row] = [update, whitened, transition = transition_](
                                              Adjoint& adjoint, bool with_root,
                                              const Context& context) {
    if (update) update->whitened.Undo(whitened, with_root, adjoint, context);
    if (adjoint.pull.size() > 0) adjoint.pull = transition->CarryBack(adjoint.pull);
    if (adjoint.root.size() > 0) {
      adjoint.root = transition->CarryBack(adjoint.root.transpose()).transpose();
    }
  };
}

std::shared_ptr<const LoggedUpdate> Stepper::StepFrozen(const Vector& innovation,
                                                        Index steps_left) {
  if (full_gain_.size() == 0 && steps_left > innovation.size()) {
    full_gain_ = space_.Expand(track_.frozen_gain);
  }
  if (full_gain_.size() == 0) {
    Correct(track_.frozen_gain, innovation);
  } else {
    track_.mean.noalias() += full_gain_ * innovation;
  }
  if (!track_.frozen_update && (log_ != nullptr || chain_ != nullptr)) {
    Matrix covariance = track_.covariance;
    Predict(covariance);
    track_.frozen_update = ForLog(UpdateCovariance(covariance, seen_, noise_, context_), seen_);
  }
  return track_.frozen_update;
}

std::shared_ptr<const LoggedUpdate> Stepper::StepRegularly(const Vector& innovation, Index step) {
  Matrix& covariance = track_.covariance;
  Matrix change = step % kFreezeInterval == 0 ? covariance : Matrix();
  Predict(covariance);
  const ReducedGain update = UpdateCovariance(covariance, seen_, noise_, context_);
  Correct(update.gain, innovation);
  if (change.size() > 0) {
    change -= covariance;
    if (HasSettled(covariance, change)) track_.frozen_gain = update.gain;
  }
  return ForLog(update, seen_);
}

// Each part is judged by its own size: a small one may still be moving when the large have ended.
bool Stepper::HasSettled(const Matrix& covariance, const Matrix& change) const {
  const double drift = FrozenDrift(dynamics_);
  if (change.norm() > drift * covariance.norm()) return false;
  if (space_.is_whole()) {
    const Vector sizes =
        (covariance + interval_ * space_.process()).diagonal().cwiseAbs().cwiseSqrt();
    for (Index j = 0; j < sizes.size(); ++j) {
      if ((change.col(j).array().abs() > drift * sizes[j] * sizes.array()).any()) return false;
    }
  }
  // The gain rests on H P, which can be a tiny part of P.
  const Vector cross = (seen_ * covariance).rowwise().norm() +
                       interval_ * (seen_ * space_.process()).rowwise().norm();
  return ((seen_ * change).rowwise().norm().array() <= drift * cross.array()).all();
}

std::shared_ptr<const LoggedUpdate> Stepper::StepIrregularly(Vector innovation,
                                                             const Indices& present,
                                                             const Elapsed& elapsed) {
  Thaw();
  Predict(track_.covariance);
  Matrix noise = noise_(present, present);
  for (std::size_t j = 0; j < outside_noise_.size(); ++j) {
    noise += space_.Weight(j, elapsed) * outside_noise_[j](present, present);
  }
  const Matrix seen = seen_(present, Eigen::all);
  const ReducedGain update = UpdateCovariance(track_.covariance, seen, noise, context_);
  Correct(update.gain, innovation);
  if (is_check_ && !outside_cross_.empty()) {
    SolveInnovation(update.innovation, innovation);
    Vector weights = Vector::Zero(seen_.rows());
    weights(present) = innovation;
    for (std::size_t j = 0; j < outside_cross_.size(); ++j) {
      track_.mean += space_.Weight(j, elapsed) * (outside_cross_[j] * weights);
    }
  }
  return ForLog(update, seen);
}

}  // namespace hcov

#pragma once

#include "core/kalman/filter.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// What a log needs of an update.
struct LoggedUpdate {
  Matrix lower;                  ///< The Cholesky factor of the innovation covariance.
  WhitenedUpdate whitened = {};  ///< Only for a smoother.
};

/// The state of a filter in one space.
struct ReducedTrack {
  Vector mean;
  Matrix covariance;
  /// In the basis. Empty unless the covariance has stopped changing.
  Matrix frozen_gain = {};
  /// That of the frozen gain, once a log has needed it. It is not saved.
  std::shared_ptr<const LoggedUpdate> frozen_update = nullptr;
};

/// The gain is frozen once a step changes the covariance by less than this share.
double FrozenDrift(const Dynamics& dynamics);

/// Takes one track through a run of steps. It refers to its arguments.
class Stepper {
 public:
  /// Only the track that `is_check` corrects its mean outside the basis, so that what the other one
  /// omits shows in their difference.
  Stepper(const Dynamics& dynamics, const ReducedSpace& space, const FilterSteps* data,
          bool is_check, const Context& context, ReducedTrack& track);

  /// `row` counts within the run, and `elapsed` includes this step.
  void Step(Index row, const Elapsed& elapsed);

 private:
  void Move(Index row, const Elapsed& elapsed);
  void Thaw();
  void Predict(Matrix& covariance) const;
  void Correct(const Matrix& gain, const Vector& innovation);
  std::shared_ptr<const LoggedUpdate> ForLog(const ReducedGain& update, const Matrix& seen);
  void Log(Index row, const Indices& present, const Vector& innovation,
           const std::shared_ptr<const LoggedUpdate>& update);

  std::shared_ptr<const LoggedUpdate> StepFrozen(const Vector& innovation, Index steps_left);
  std::shared_ptr<const LoggedUpdate> StepRegularly(const Vector& innovation, Index step);
  std::shared_ptr<const LoggedUpdate> StepIrregularly(Vector innovation, const Indices& present,
                                                      const Elapsed& elapsed);
  bool HasSettled(const Matrix& covariance, const Matrix& change) const;

  const Dynamics& dynamics_;
  const ReducedSpace& space_;
  const FilterSteps* data_;
  const bool is_check_;
  const Context& context_;
  ReducedTrack& track_;
  FilterLog* log_ = nullptr;
  FilterLog::Chain* chain_ = nullptr;  // Null unless the log smooths.
  const SparseMatrix* measurement_ = dynamics_.measurement.get();
  Matrix seen_;
  Matrix noise_;
  // Q⊥ Hᵀ and H Q⊥ Hᵀ, and the same for C. None for the filter's own H, whose rows lie in the
  // basis.
  std::vector<Matrix> outside_cross_;
  std::vector<Matrix> outside_noise_;
  Matrix full_gain_;
  Vector moved_;
  // Of the present step.
  double interval_ = 1;
  std::shared_ptr<const SparseMatrix> other_transition_;
  std::shared_ptr<const ReducedTransition> transition_ = space_.transition();
};

}  // namespace hcov

#pragma once

#include "core/posterior/diagnostics.h"
#include "core/posterior/targets/targets.h"

namespace hcov {

/// What the two ways to the unknowns of an inversion share.
class Unknowns : public Targets {
 public:
  void RequireVarianceIsDefined() const final { survey_.RequireVarianceIsDefined(); }
  PosteriorMean Mean(const Observations& data, double tolerance) final;
  Samples Draw(const Draws& draws, const Vector& mean) final;
  Diagnostics Diagnose(const Observations& data, const Wanted& wanted) final;

  /// A Conditioner::Gain.
  virtual Corrections Correct(ConstMatrixRef innovations, double tolerance,
                              const Context& context) const = 0;
  /// Of the operator, since the last Prepare.
  double decade() const { return decade_; }

 protected:
  Unknowns(const PriorParts& prior, const SurveyParts& survey, const Indices& present)
      : prior_(prior), survey_(survey), present_(present), resources_(survey.resources()) {}

  virtual PosteriorMean SolveMean(ConstVectorRef observations, ConstVectorRef prior_mean,
                                  double tolerance) const = 0;
  virtual SolvedSystem System(bool with_determinant) const = 0;

  double tolerance() const { return prior_.model().tolerance; }
  Index size() const { return prior_.model().size(); }
  std::string Describe() const { return DescribeSystem(survey_.rows(), size()); }

  const PriorParts& prior_;
  const SurveyParts& survey_;
  const Indices& present_;
  Resources& resources_;
  double decade_ = 0;
};

}  // namespace hcov

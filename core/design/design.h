#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// Candidate surveys for one prior.
struct Design {
  std::vector<Survey> candidates = {};
  /// Without it, a score is the mean posterior variance. With it, a score is
  /// ‖mean − truth‖ / ‖truth‖, for the posterior mean from the data H truth.
  std::optional<Array> truth = {};
  Values prior_mean = {};
  /// Messages count the candidates from this number.
  Index first_number = 1;
  /// For candidates that were cut from one table: what messages call them instead.
  std::vector<std::string> labels = {};

  /// "candidate 3".
  std::string NameOf(Index candidate) const;
  /// The same error, as one of that candidate.
  Error Blame(Index candidate, const Error& error) const;
  /// Runs `work`, and blames the candidate for an error in it.
  void For(Index candidate, const std::function<void()>& work) const;
};

/// A score per candidate, each from an inversion to the prior's tolerance. Lower is better. One
/// that cannot be inverted gets NaN and a warning. Nothing of the candidates is cached or stored.
Vector ScoreSurveys(Resources& resources, const Prior& prior, const Design& design);

}  // namespace hcov

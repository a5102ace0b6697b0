#pragma once

#include "core/nonlinear/linearization.h"

namespace hcov {

/// The objective cannot show changes below this share of itself.
inline constexpr double kObjectiveRounding = 1e-13;

struct Iterate {
  Point point;
  Vector predicted = {};
  double misfit = HUGE_VAL;  ///< Infinite if the run failed.
  double of_prior = 0;
  /// A user's start comes without its w. It borrows that of each step's end, which gives a lower
  /// bound on the prior's part, until a whole step is taken.
  bool knows_w = true;

  double objective() const { return misfit + of_prior; }
};

struct Direction {
  Point change;
  Vector seen;       ///< J times the change.
  double slope = 0;  ///< Of the objective.
};

/// The ways on from one iterate. It refers to both of its arguments.
class LineSearch {
 public:
  struct Found {
    Iterate best;      ///< It may be no better than where the search began.
    double share = 0;  ///< Of the direction; 0 if it is no better.
    bool met_failure = false;
  };

  LineSearch(NonlinearProblem& problem, const Iterate& from) : problem_(problem), from_(from) {}

  Direction Toward(const Linearization::Solution& end) const;
  /// One run. Only a whole undamped step can end a borrowed w, which is for the caller to say.
  Iterate At(const Vector& change) const;
  /// Whether a change is short enough to try.
  bool IsInReach(const Vector& change) const;
  Found Along(const Direction& direction) const;

  // Each of these replaces `best` if it finds a better one.
  /// Follows a curved valley in which the straight step had to be cut to `straight`.
  void Bend(Linearization& linear, double aim, const Direction& direction, const Found& straight,
            Iterate& best) const;
  void Damp(Linearization& linear, double aim, Iterate& best) const;
  /// Takes a few runs, and no Jacobian.
  void MoveDrift(Iterate& best) const;

 private:
  NonlinearProblem& problem_;
  const Iterate& from_;
};

}  // namespace hcov

#pragma once

#include <compare>
#include <vector>

#include "core/fit/parameters.h"

namespace hcov {

/// A model that the form contains.
struct Submodel {
  Axes axes = Axes::kFree;
  std::vector<int> absent = {};  ///< The products whose variance is as good as zero, in order.

  auto operator<=>(const Submodel&) const = default;
};

/// The likelihood of a submodel. A place here has a coordinate for every entry of
/// Parameters::list(), so that no variance is special; with a profiled scale the largest is at 0.
class Landscape {
 public:
  /// The parameters and the objective must outlive it.
  Landscape(const Parameters& parameters, const Objective& objective, Submodel model = {});

  const Parameters& parameters() const { return parameters_; }
  const Submodel& model() const { return model_; }
  /// The submodels that are one step simpler.
  std::vector<Submodel> Simpler() const;

  Vector PlaceOf(const Vector& x) const;
  Vector CoordinatesOf(Vector place) const;
  double Height(const Vector& place) const { return objective_(CoordinatesOf(place)); }

  /// The coordinates of one kind that can move, of one term or of all.
  Indices Free(Parameter::Kind kind, int term = -1) const;
  /// The variances that a term takes part in.
  Indices VariancesOf(int term) const;
  Span SpanOf(Index length) const;
  /// The nearest place of the submodel, within its bounds.
  Vector Confine(Vector place) const;

  /// Whether two places are so close that one maximum draws both.
  bool AreNear(const Vector& a, const Vector& b) const;
  /// A local search, which gives up when it nears a higher one of the `known` summits.
  Vector Ascend(const Vector& start, const std::vector<Vector>& known) const;

 private:
  bool IsAbsent(int product) const;
  bool IsInUse(int term) const;
  Vector Shifted(Vector place, double by) const;
  Vector Tied(Vector place) const;

  const Parameters& parameters_;
  const Objective& objective_;
  Submodel model_;
  Box box_;
  Indices free_;
  Indices leaders_;  // The coordinate that each one equals: itself, unless lengths are equal.
  Vector offsets_;   // What it adds to that one, so that they are equal in the user's space.
};

}  // namespace hcov

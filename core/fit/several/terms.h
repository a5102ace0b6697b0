#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/base/resources.h"
#include "core/fit/optimize.h"
#include "core/fit/parameters.h"
#include "core/fit/several/correlations.h"
#include "core/model/parts.h"
#include "core/operator/measurement_matrix.h"

namespace hcov {

/// A prior without parts, of the field or of the noise, and what the observations see of it.
struct SeenTerm {
  Member leaf;  ///< Without its scale, which `seen` has.
  MeasurementMatrix seen;
  bool is_noise = false;
  /// Whether each row of `seen` picks one unknown at most.
  bool picks = false;
};

/// Ψ is the sum of these: weight × H Q Hᵀ, for the H of a term and this Q.
struct Component {
  Index term = 0;
  Prior unit;
  std::string key;  ///< Names H Q Hᵀ.
  double weight = 0;
};

/// The free parameters of all terms, as one list of coordinates. It refers to the terms.
class TermParameters {
 public:
  /// `values` are the observations less the drift. Refuses a name in `fixed` that nothing has.
  TermParameters(Resources& resources, const std::vector<SeenTerm>& terms, const Vector& values,
                 const std::vector<std::string>& fixed, std::vector<std::string>& warnings);

  /// Those of one kernel, in space or in time. An explicit matrix stands as a nugget, and so does
  /// each variance in a matrix of coregionalization.
  struct Group {
    Index term = 0;
    bool is_time = false;
    Index first = 0;  ///< Its first coordinate.
    Cached<Points> points;
    std::shared_ptr<const Parameters> parameters;
    Index variable = -1;

    Index size() const { return parameters->size(); }
  };
  const std::vector<Group>& groups() const { return groups_; }

  /// The rest of such a matrix. Its values are its coordinates.
  struct Coupling {
    Index term = 0;
    Index first = 0;
    Correlations correlations;
    std::vector<std::string> names;
  };
  const std::vector<Coupling>& couplings() const { return couplings_; }

  Index size() const { return size_; }
  Box box() const;
  Vector Written() const;
  /// The coordinates of one kind.
  Indices OfKind(Parameter::Kind kind) const;

  /// The values of every group's parameters, one after another.
  Vector Values(const Vector& x) const;
  std::vector<Component> ComponentsOf(const Vector& values) const;
  /// For each term.
  std::vector<FittedTerm> Fitted(const Vector& values) const;

 private:
  bool IsHeldAtZero(Index term) const;
  /// Empty unless the term has variables.
  Matrix CoregionalizationOf(Index term, const Vector& values) const;
  /// In space and in time; null where a term has no such kernel.
  std::pair<std::optional<Trial>, std::optional<Trial>> TrialsOf(Index term,
                                                                 const Vector& values) const;

  const std::vector<SeenTerm>& terms_;
  std::vector<Group> groups_;
  std::vector<Coupling> couplings_;
  Index size_ = 0;
};

}  // namespace hcov

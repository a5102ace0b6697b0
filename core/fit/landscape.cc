#include "core/fit/landscape.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

namespace hcov {
namespace {

using Kind = Parameter::Kind;

constexpr double kNear = 0.3;
constexpr double kNearAngle = 0.1;
// All smaller shares of the variance count as alike.
constexpr double kLogSlight = -9;
// A longer sum is compared with each of its products alone, since its subsets are too many.
constexpr Index kMostForAllSubsets = 3;

bool IsAmount(Kind kind) { return kind == Kind::kVariance || kind == Kind::kNoise; }

}  // namespace

Landscape::Landscape(const Parameters& parameters, const Objective& objective, Submodel model)
    : parameters_(parameters),
      objective_(objective),
      model_(std::move(model)),
      leaders_(AllIndices(std::ssize(parameters.list()))),
      offsets_(Vector::Zero(std::ssize(leaders_))) {
  const std::vector<Parameter>& list = parameters.list();
  box_ = {Vector(list.size()), Vector(list.size())};
  for (Index i = 0; i < std::ssize(list); ++i) {
    const Parameter& p = list[i];
    const auto bound = [&](double lower, double upper) {
      box_.lower[i] = lower;
      box_.upper[i] = upper;
    };
    bound(p.lower, p.upper);
    if (p.kind == Kind::kVariance && IsAbsent(p.index)) bound(p.lower, p.lower);
    if (p.kind == Kind::kAngle && model_.axes != Axes::kFree) bound(0, 0);
    const Term& term = parameters.form().terms[p.term];
    if (p.kind == Kind::kLength && model_.axes != Axes::kFree && !IsGeneralized(term)) {
      const Parameter length = parameters.LengthParameter(p.term, p.index, model_.axes);
      bound(length.lower, length.upper);
    }
    if (p.kind == Kind::kLength && model_.axes == Axes::kEqual) {
      if (IsGeneralized(term) && parameters.Find(Kind::kLength, p.term, 0) < 0) {
        bound(std::log(term.length[0]), std::log(term.length[0]));
      }
      if (i > 0 && list[i - 1].kind == Kind::kLength && list[i - 1].term == p.term) {
        leaders_[i] = leaders_[i - 1];
        offsets_[i] = std::log(parameters.Stretch(p.term, list[leaders_[i]].index) /
                               parameters.Stretch(p.term, p.index));
      }
    }
    if (box_.lower[i] < box_.upper[i] && leaders_[i] == i &&
        (IsAmount(p.kind) || IsInUse(p.term))) {
      free_.push_back(i);
    }
  }
}

bool Landscape::IsAbsent(int product) const {
  return std::ranges::binary_search(model_.absent, product);
}

bool Landscape::IsInUse(int term) const {
  const auto& products = parameters_.form().products;
  for (int product = 0; product < std::ssize(products); ++product) {
    if (!IsAbsent(product) && std::ranges::count(products[product], term) > 0) return true;
  }
  return false;
}

std::vector<Submodel> Landscape::Simpler() const {
  const std::vector<Parameter>& list = parameters_.list();
  std::vector<Submodel> simpler;
  const auto is_per_axis = [&](Index i) {
    return parameters_.form().terms[list[i].term].length.size() > 1;
  };
  if (!Free(Kind::kAngle).empty()) {
    simpler.push_back({Axes::kUnturned, model_.absent});
  } else if (model_.axes != Axes::kEqual && std::ranges::any_of(Free(Kind::kLength), is_per_axis)) {
    simpler.push_back({Axes::kEqual, model_.absent});
  }
  const Index present = std::ssize(parameters_.form().products) - std::ssize(model_.absent);
  const Indices variances = Free(Kind::kVariance);
  if (present < 2) return simpler;
  const bool singly = present > kMostForAllSubsets && variances.size() > 1;
  for (const Index chosen : variances) {
    Submodel& less = simpler.emplace_back(model_);
    for (const Index i : variances) {
      if ((i == chosen) != singly) less.absent.push_back(list[i].index);
    }
    std::ranges::sort(less.absent);
  }
  return simpler;
}

Vector Landscape::Shifted(Vector place, double by) const {
  for (Index i = 0; i < place.size(); ++i) {
    if (IsAmount(parameters_.list()[i].kind)) place[i] += by;
  }
  return place;
}

Vector Landscape::Tied(Vector place) const {
  for (Index i = 0; i < place.size(); ++i) place[i] = place[leaders_[i]] + offsets_[i];
  return place;
}

Vector Landscape::PlaceOf(const Vector& x) const {
  Vector place = Vector::Zero(box_.lower.size());
  place.head(x.size()) = x;
  if (!parameters_.profiled()) return place;
  return Shifted(place, -place(Free(Kind::kVariance)).maxCoeff());
}

Vector Landscape::CoordinatesOf(Vector place) const {
  if (!parameters_.profiled()) return place;
  const double reference = place[parameters_.size()];
  return Shifted(std::move(place), -reference).head(parameters_.size());
}

Indices Landscape::Free(Kind kind, int term) const {
  Indices chosen = free_;
  std::erase_if(chosen, [&](Index i) {
    const Parameter& p = parameters_.list()[i];
    return p.kind != kind || (term >= 0 && p.term != term);
  });
  return chosen;
}

Indices Landscape::VariancesOf(int term) const {
  Indices chosen = Free(Kind::kVariance);
  std::erase_if(chosen, [&](Index i) {
    return std::ranges::count(parameters_.form().products[parameters_.list()[i].index], term) == 0;
  });
  return chosen;
}

Span Landscape::SpanOf(Index length) const {
  const Parameter& p = parameters_.list()[length];
  if (IsGeneralized(parameters_.form().terms[p.term])) {
    // Only ratios of its lengths matter, and the bounds are centred on that of the extents.
    const double centre = std::exp((box_.lower[length] + box_.upper[length]) / 2);
    return {30 * centre, centre / 30, centre / 30};
  }
  return parameters_.SpanOf(p.term, p.index, model_.axes);
}

Vector Landscape::Confine(Vector place) const {
  if (parameters_.profiled()) place = Shifted(place, -place(Free(Kind::kVariance)).maxCoeff());
  return Tied(box_.Clamp(place));
}

bool Landscape::AreNear(const Vector& a, const Vector& b) const {
  return std::ranges::all_of(free_, [&](Index i) {
    const Kind kind = parameters_.list()[i].kind;
    if (kind == Kind::kAngle) {
      return std::abs(std::remainder(a[i] - b[i], std::numbers::pi)) < kNearAngle;
    }
    const double least = IsAmount(kind) ? kLogSlight : -HUGE_VAL;
    return std::abs(std::max(a[i], least) - std::max(b[i], least)) < kNear;
  });
}

Vector Landscape::Ascend(const Vector& start, const std::vector<Vector>& known) const {
  Indices moving = free_;
  if (parameters_.profiled()) {
    std::erase(moving,
               std::ranges::max(Free(Kind::kVariance), {}, [&](Index i) { return start[i]; }));
  }
  const auto place_at = [&](const Vector& z) {
    Vector place = start;
    place(moving) = z;
    return Tied(std::move(place));
  };
  const auto is_known = [&](const Vector& z) {
    const Vector place = place_at(z);
    return std::ranges::any_of(known, [&](const Vector& summit) {
      return AreNear(place, summit) && Height(place) <= Height(summit);
    });
  };
  // The best of equal lengths may lie beyond the bounds of one axis.
  const Box box = {box_.lower.cwiseMin(start)(moving), box_.upper.cwiseMax(start)(moving)};
  const Objective objective = {[&](const Vector& z) { return Height(place_at(z)); }, {}};
  const Vector found = place_at(Search(objective, box, start(moving), is_known));
  return parameters_.profiled() ? Shifted(found, -found(Free(Kind::kVariance)).maxCoeff()) : found;
}

}  // namespace hcov

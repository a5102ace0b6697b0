#include "core/fit/several/search.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>
#include <ranges>
#include <utility>

#include "core/fit/form.h"

namespace hcov {
namespace {

using Kind = Parameter::Kind;

// Gains of log-likelihood that are not worth a further step.
constexpr double kEnoughForStart = 0.3;
constexpr double kEnoughForRival = 0.02;
constexpr int kClimbsFromData = 2;
// A start that is so little below the best maximum may lead to a higher one.
constexpr double kWithinReach = 3;
// Of the logarithm of a variance: where a term that had all but vanished is tried again.
constexpr double kLogSlight = -9;
constexpr double kLogRevived = -3;
// Of the way from the spacing of the points to their extent, in logarithms.
constexpr std::array kLevels = {0.15, 0.5, 0.85};

// The free lengths and angles of one term of one kernel.
struct Shape {
  const TermParameters::Group* group;
  int term;
  Indices lengths;
  Indices angles;
};

struct Place {
  Vector x;
  double height = -HUGE_VAL;
};

class Searcher {
 public:
  Searcher(const TermParameters& parameters, const Scored& likelihood)
      : parameters_(parameters),
        likelihood_(likelihood),
        box_(parameters.box()),
        amounts_(parameters.OfKind(Kind::kVariance)) {
    for (const TermParameters::Group& group : parameters.groups()) {
      const std::vector<Term>& terms = group.parameters->form().terms;
      for (int t = 0; t < std::ssize(terms); ++t) {
        Shape shape = {&group, t, {}, {}};
        for (Index i = 0; i < group.size(); ++i) {
          const Parameter& p = group.parameters->list()[i];
          if (p.term == t && p.kind == Kind::kLength) shape.lengths.push_back(group.first + i);
          if (p.term == t && p.kind == Kind::kAngle) shape.angles.push_back(group.first + i);
        }
        if (!shape.lengths.empty() && !IsGeneralized(terms[t])) shapes_.push_back(std::move(shape));
      }
    }
  }

  std::optional<Vector> Run() {
    std::vector<Place> starts = StartsFromData();
    std::ranges::stable_sort(starts, std::greater<>(), &Place::height);
    for (const Place& start : starts | std::views::take(kClimbsFromData)) ClimbFrom(start);
    // What depends on the units comes last, so that it counts only if it is better.
    ClimbFrom(Tuned(parameters_.Written()));
    if (!std::isfinite(best_.height)) return std::nullopt;
    for (const Shape& shape : shapes_) Escape(shape);
    return best_.x;
  }

 private:
  Place ClimbAlong(const Indices& free, Vector x, double enough) const {
    if (!std::isfinite(likelihood_.value(x))) return {x};
    const Box box = {box_.lower(free), box_.upper(free)};
    x(free) = Ascend(likelihood_.Along(free, x), box, {x(free)}, enough, 25).x;
    return {x, likelihood_.value(x)};
  }

  Place Tuned(Vector x) const {
    for (const Index i : amounts_) {
      if (x[i] < kLogSlight) x[i] = kLogRevived;
    }
    return ClimbAlong(amounts_, box_.Clamp(x), kEnoughForStart);
  }

  void ClimbFrom(const Place& start) {
    const Place found = ClimbAlong(AllIndices(start.x.size()), start.x, kEnoughForRival);
    if (found.height > best_.height + kEnoughForRival) best_ = found;
  }

  static void SetLevel(const Shape& shape, double level, Vector& x) {
    for (const Index i : shape.lengths) {
      const int axis = shape.group->parameters->list()[i - shape.group->first].index;
      const Span span = shape.group->parameters->SpanOf(shape.term, axis);
      x[i] = (1 - level) * std::log(span.spacing) + level * std::log(span.extent);
    }
  }

  // All lengths at one level; and for several, rising and falling with their order.
  std::vector<Place> StartsFromData() const {
    Vector base = parameters_.Written();
    base(amounts_).setConstant(-std::log(static_cast<double>(amounts_.size() + 1)));
    for (const Index i : parameters_.OfKind(Kind::kShape)) base[i] = std::clamp(base[i], -1.0, 1.0);
    std::vector<std::pair<double, double>> ramps;
    for (const double level : kLevels) ramps.emplace_back(level, level);
    if (shapes_.size() > 1) {
      ramps.emplace_back(kLevels.front(), kLevels.back());
      ramps.emplace_back(kLevels.back(), kLevels.front());
    }
    if (shapes_.empty()) ramps.resize(1);
    std::vector<Place> starts;
    for (const auto& [first, last] : ramps) {
      for (std::size_t k = 0; k < shapes_.size(); ++k) {
        const double share = static_cast<double>(k) / std::max(1.0, shapes_.size() - 1.0);
        SetLevel(shapes_[k], first + share * (last - first), base);
      }
      starts.push_back(Tuned(base));
    }
    return starts;
  }

  // Tries one term at other lengths and in other directions, with the rest as they are.
  void Escape(const Shape& shape) {
    std::vector<Vector> trials;
    for (const double level : kLevels) {
      Vector x = best_.x;
      SetLevel(shape, level, x);
      if (Vector(x(shape.lengths) - best_.x(shape.lengths)).cwiseAbs().maxCoeff() > 1) {
        trials.push_back(std::move(x));
      }
    }
    for (int turn = 0; turn < 4 && !shape.angles.empty(); ++turn) {
      Vector& x = trials.emplace_back(best_.x);
      x(shape.lengths).setConstant(Vector(x(shape.lengths)).mean() - 0.5);
      x[shape.lengths.front()] += 1.5;
      x(shape.angles).setConstant(turn * std::numbers::pi / 4);
    }
    Place highest;
    for (const Vector& x : trials) {
      if (Place tuned = Tuned(x); tuned.height > highest.height) highest = std::move(tuned);
    }
    if (highest.height > best_.height - kWithinReach) ClimbFrom(highest);
  }

  const TermParameters& parameters_;
  const Scored& likelihood_;
  const Box box_;
  const Indices amounts_;
  std::vector<Shape> shapes_;
  Place best_;
};

}  // namespace

Objective Scored::Along(const Indices& free, const Vector& x) const {
  const auto whole = [free, x](const Vector& z) {
    Vector all = x;
    all(free) = z;
    return all;
  };
  Objective objective = {[this, whole](const Vector& z) { return value(whole(z)); },
                         [this, whole](const Vector& z) { return error(whole(z)); }};
  if (slope)
    objective.slope = [this, whole, free](const Vector& z) { return slope(whole(z), free); };
  return objective;
}

std::optional<Vector> SearchTerms(const TermParameters& parameters, const Scored& likelihood) {
  return Searcher(parameters, likelihood).Run();
}

}  // namespace hcov

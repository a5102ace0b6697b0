#include "core/fit/explore.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <optional>
#include <utility>

#include "core/fit/starts.h"

namespace hcov {
namespace {

// Summits that differ by less are taken for the same, and the first that was found stands.
constexpr double kSameHeight = 0.02;
constexpr int kSearchesInRound = 3;
constexpr int kMostRounds = 4;
constexpr std::size_t kMostCompared = 5;

// The summits of one submodel.
class Summits {
 public:
  Summits(const Parameters& parameters, const Objective& objective, Submodel model = {})
      : landscape_(parameters, objective, std::move(model)) {}

  const Landscape& landscape() const { return landscape_; }
  const std::vector<Vector>& places() const { return places_; }
  double Highest() const { return places_.empty() ? -HUGE_VAL : landscape_.Height(places_[0]); }

  void SearchFrom(Vector start) {
    for (int step = 0; !std::isfinite(landscape_.Height(start)); ++step) {
      if (step == kMostRetreats) return;
      start = landscape_.Confine(Retreat(landscape_.parameters(), start));
    }
    const Vector found = landscape_.Ascend(start, places_);
    const double height = landscape_.Height(found);
    const auto is_same = [&](const Vector& known) {
      const double gain = height - landscape_.Height(known);
      return gain < kSameHeight && (gain > -kSameHeight || landscape_.AreNear(found, known));
    };
    if (std::ranges::any_of(places_, is_same)) return;
    const auto is_lower = [&](const Vector& known) { return landscape_.Height(known) < height; };
    places_.insert(std::ranges::find_if(places_, is_lower), found);
  }

  // From the first few that are not on the slope of a known summit.
  void SearchFromBest(const std::vector<Vector>& starts, int count) {
    for (const Vector& start : starts) {
      const auto rises_to = [&](const Vector& summit) { return RisesTo(start, summit); };
      if (std::ranges::any_of(places_, rises_to)) continue;
      SearchFrom(start);
      if (--count == 0) return;
    }
  }

  // Scans around the highest summit, for as long as that finds a higher one.
  void Escape() {
    for (int round = 0; round < kMostRounds && Highest() > scanned_ + 10 * kSameHeight; ++round) {
      scanned_ = Highest();
      SearchFromBest(StartsAround(landscape_, places_[0]), kSearchesInRound);
    }
  }

  std::vector<Vector> Coordinates() const {
    std::vector<Vector> points;
    for (const Vector& place : places_) points.push_back(landscape_.CoordinatesOf(place));
    return points;
  }

 private:
  bool RisesTo(const Vector& start, const Vector& summit) const {
    double height = landscape_.Height(start);
    for (const double share : {0.25, 0.6, 1.0}) {
      const double next = landscape_.Height(share < 1 ? start + share * (summit - start) : summit);
      if (next < height - kSameHeight) return false;
      height = next;
    }
    return true;
  }

  Landscape landscape_;
  std::vector<Vector> places_;  // The highest first.
  double scanned_ = -HUGE_VAL;
};

class Explorer {
 public:
  Explorer(const Parameters& parameters, const Objective& objective)
      : parameters_(parameters), objective_(objective) {}

  const Summits& Explore(const Submodel& model) {
    const auto [entry, is_new] = explored_.try_emplace(model, parameters_, objective_, model);
    Summits& summits = entry->second;
    if (!is_new) return summits;
    const Landscape& landscape = summits.landscape();
    summits.SearchFromBest(StartsFromData(landscape), kSearchesInRound);
    summits.Escape();
    // What depends on the units comes last, so that it counts only if it is better.
    if (model == Submodel{} || summits.places().empty())
      summits.SearchFrom(WrittenStart(landscape));
    for (const Submodel& simpler : landscape.Simpler()) {
      const Summits& inner = Explore(simpler);
      if (inner.places().empty()) continue;
      const Vector& best = inner.places()[0];
      if (inner.Highest() > summits.Highest() + kSameHeight) {
        summits.SearchFrom(best);
      } else if (simpler.axes == model.axes) {
        summits.SearchFromBest(StartsAround(landscape, best), 1);
      }
    }
    summits.Escape();
    return summits;
  }

 private:
  const Parameters& parameters_;
  const Objective& objective_;
  std::map<Submodel, Summits> explored_;
};

}  // namespace

std::vector<Vector> Explore(const Parameters& parameters, const Objective& objective) {
  return Explorer(parameters, objective).Explore({}).Coordinates();
}

std::vector<Vector> ExploreAround(const Parameters& parameters, const Objective& objective,
                                  const Vector& start) {
  Summits summits(parameters, objective);
  summits.SearchFrom(summits.landscape().PlaceOf(start));
  summits.Escape();
  return summits.Coordinates();
}

Vector ChooseBest(const Parameters& parameters, const std::vector<Vector>& points,
                  const std::function<Objective(const Vector&)>& objective_near, bool polish) {
  const Objective none;
  const Landscape map(parameters, none);
  std::vector<Vector> distinct;
  for (const Vector& x : points) {
    const Vector place = map.PlaceOf(x);
    const auto is_near = [&](const Vector& other) { return map.AreNear(place, other); };
    if (distinct.size() < kMostCompared && std::ranges::none_of(distinct, is_near)) {
      distinct.push_back(place);
    }
  }
  if (distinct.size() == 1) return points.front();
  Vector best = points.front();
  double highest = -HUGE_VAL;
  for (Vector& place : distinct) {
    const Objective objective = objective_near(map.CoordinatesOf(place));
    const Landscape landscape(parameters, objective);
    if (polish && std::isfinite(landscape.Height(place))) place = landscape.Ascend(place, {});
    if (landscape.Height(place) <= highest + kSameHeight) continue;
    highest = landscape.Height(place);
    best = map.CoordinatesOf(place);
  }
  return best;
}

}  // namespace hcov

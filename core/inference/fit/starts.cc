#include "core/inference/fit/starts.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace hcov {
namespace {

using Kind = Parameter::Kind;

class Starter {
 public:
  Starter(const Parameters& parameters, const FitData& data, const Objective& objective)
      : parameters_(parameters), data_(data), objective_(objective), box_(parameters.box()) {
    for (Index i = 0; i < parameters.size(); ++i) {
      const Parameter& p = parameters.list()[i];
      if (p.kind == Kind::kLength && (ranged_.empty() || ranged_.back() != p.term)) {
        ranged_.push_back(p.term);
      }
    }
  }

  std::vector<Vector> Choose() const {
    std::vector<Vector> starts = {FromData(false)};
    const auto& terms = parameters_.form().terms;
    const auto is_like_first = [&](int t) {
      return terms[t].family == terms[ranged_[0]].family &&
             terms[t].length.size() == terms[ranged_[0]].length.size();
    };
    if (!std::ranges::all_of(ranged_, is_like_first)) starts.push_back(FromData(true));
    const Vector written = WithBestNoise(parameters_.Written());
    if (objective_(written) > objective_(starts.back())) starts.push_back(written);
    for (Vector& start : starts) {
      for (int i = 0; i < 12 && !std::isfinite(objective_(start)); ++i) {
        start = Retreat(parameters_, start);
      }
    }
    std::erase_if(starts, [&](const Vector& x) { return !std::isfinite(objective_(x)); });
    std::ranges::stable_sort(starts, std::greater<>(), std::cref(objective_));
    const bool turns = Mask(Kind::kAngle).sum() > 0;
    if (starts.size() > 1 && ranged_.size() <= 1 && !turns) starts.resize(1);
    return starts;
  }

 private:
  Vector Mask(Kind kind) const {
    Vector mask = Vector::Zero(parameters_.size());
    for (Index i = 0; i < mask.size(); ++i) mask[i] = parameters_.list()[i].kind == kind ? 1 : 0;
    return mask;
  }

  Vector Best(const std::vector<Vector>& trials) const {
    Vector best = box_.Clamp(trials.front());
    for (const Vector& trial : trials) {
      if (objective_(box_.Clamp(trial)) > objective_(best)) best = box_.Clamp(trial);
    }
    return best;
  }

  // Never on the lower bound, where the likelihood is too flat to show the way.
  Vector WithBestNoise(Vector x) const {
    const Index i = parameters_.Find(Kind::kNoise);
    if (i < 0) return x;
    x[i] = std::max(x[i], std::log(1e-3));
    std::vector<Vector> trials = {x};
    for (const double share : {1e-3, 0.02, 0.3, 3.0}) trials.emplace_back(x)[i] = std::log(share);
    return Best(trials);
  }

  Vector WithBestVariance(const Vector& x) const {
    if (parameters_.profiled()) return x;
    const Vector step = std::log(5.0) * Mask(Kind::kVariance);
    return Best({x, x - 2 * step, x - step, x + step, x + 2 * step});
  }

  // The terms' lengths rise from `shortest` spacings towards the extent, or in the `reverse` order.
  Vector WithLengths(Vector x, double shortest, bool reverse) const {
    const auto count = static_cast<double>(ranged_.size());
    const double ratio =
        std::max(3.0, std::pow(data_.extent / data_.spacing / shortest, 1 / count));
    for (Index i = 0; i < x.size(); ++i) {
      const Parameter& p = parameters_.list()[i];
      if (p.kind != Kind::kLength) continue;
      const auto rank = static_cast<double>(std::ranges::find(ranged_, p.term) - ranged_.begin());
      const bool relative = parameters_.Find(Kind::kLength, p.term, 0) < 0 &&
                            IsGeneralized(parameters_.form().terms[p.term]);
      x[i] = relative ? (p.lower + p.upper) / 2
                      : std::log(shortest * parameters_.Spacing(p.term, p.index)) +
                            (reverse ? count - 1 - rank : rank) * std::log(ratio);
    }
    return x;
  }

  // An angle has no effect at equal lengths, so a term that turns never starts from them.
  Vector WithBestAxes(const Vector& x, int term) const {
    const int axes = static_cast<int>(parameters_.form().terms[term].length.size());
    if (axes == 1) return x;
    const Index angle = parameters_.Find(Kind::kAngle, term);
    const int turns = angle < 0 ? 1 : 3;  // Over a quarter turn; the next axis goes on from there.
    std::vector<Vector> trials;
    if (angle < 0) trials.push_back(x);
    for (int longest = 0; longest < axes; ++longest) {
      Vector stretched = x;
      for (int rank = 0; rank < axes; ++rank) {
        const Index i = parameters_.Find(Kind::kLength, term, (longest + rank) % axes);
        if (i >= 0) stretched[i] += 0.5 - rank / (axes - 1.0);
      }
      for (int turn = 0; turn < turns; ++turn) {
        Vector& trial = trials.emplace_back(stretched);
        if (angle >= 0) trial[angle] += turn * std::numbers::pi / 6;
      }
    }
    return Best(trials);
  }

  Vector FromData(bool reverse) const {
    Vector x = parameters_.Written();
    for (Index i = 0; i < x.size(); ++i) {
      const Parameter& p = parameters_.list()[i];
      if (p.kind == Kind::kVariance) x[i] = 0;
      if (p.kind == Kind::kNoise) x[i] = std::log(0.1);
      if (p.kind == Kind::kShape && p.name.starts_with("nu")) x[i] = std::clamp(x[i], -1.0, 1.0);
    }
    if (!ranged_.empty()) {
      constexpr int kLengths = 5;
      const double range = std::max(data_.extent / data_.spacing / 3, 2.0);
      std::vector<Vector> trials;
      for (int i = 0; i < kLengths; ++i) {
        const double shortest = 1.5 * std::pow(range, i / (kLengths - 1.0));
        trials.push_back(WithLengths(x, shortest, reverse));
      }
      x = Best(trials);
    }
    x = WithBestNoise(WithBestVariance(x));
    for (int term = 0; term < std::ssize(parameters_.form().terms); ++term) {
      x = WithBestAxes(x, term);
    }
    return x;
  }

  const Parameters& parameters_;
  const FitData& data_;
  const Objective& objective_;
  Box box_;
  std::vector<int> ranged_;  // The terms that have a free length.
};

}  // namespace

std::vector<Vector> ChooseStarts(const Parameters& parameters, const FitData& data,
                                 const Objective& objective) {
  return Starter(parameters, data, objective).Choose();
}

Vector Retreat(const Parameters& parameters, Vector x) {
  for (Index i = 0; i < x.size(); ++i) {
    const Kind kind = parameters.list()[i].kind;
    if (kind == Kind::kLength || kind == Kind::kShape) x[i] -= 0.3;
    if (kind == Kind::kNoise) x[i] += 1.5;
  }
  return parameters.box().Clamp(x);
}

}  // namespace hcov

#include "core/fit/starts.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <numbers>

namespace hcov {
namespace {

using Kind = Parameter::Kind;
using Line = std::vector<Vector>;

// Of logarithms: between the lengths of a scan, and between the amounts of noise or variance.
constexpr double kLengthStep = 0.8;
constexpr double kAmountStep = 2;
constexpr int kMostLengths = 12;
// Below this the likelihood is too flat to show the way back.
constexpr double kLogLeastNoise = -12;
// The share at which a term that had all but vanished is tried again.
constexpr double kLogRevived = -2;
// A smaller rise is a plateau.
constexpr double kRise = 0.01;

class Scanner {
 public:
  explicit Scanner(const Landscape& landscape) : landscape_(landscape) {}

  // The terms' lengths rise with their order, or in `reverse`, and together from short to long.
  void ScanFromData(bool reverse) {
    Vector base = landscape_.PlaceOf(landscape_.parameters().Written());
    base(landscape_.Free(Kind::kVariance)).setZero();
    base(landscape_.Free(Kind::kNoise)).setConstant(std::log(0.1));
    for (const Index i : landscape_.Free(Kind::kShape)) base[i] = std::clamp(base[i], -1.0, 1.0);
    std::vector<Indices> groups;
    for (int term = 0; term < Terms(); ++term) {
      const Indices lengths = landscape_.Free(Kind::kLength, term);
      if (!lengths.empty()) groups.push_back(lengths);
    }
    if (reverse && groups.size() < 2) return;
    if (reverse) std::ranges::reverse(groups);
    ScanLengths(base, groups);
  }

  void ScanTerm(Vector base, int term) {
    for (const Index i : landscape_.VariancesOf(term)) base[i] = std::max(base[i], kLogRevived);
    const Indices lengths = landscape_.Free(Kind::kLength, term);
    if (!lengths.empty()) ScanLengths(base, {lengths});
    for (const Index length : lengths.size() > 1 ? lengths : Indices()) {
      ScanLengths(base, {{length}});
      // Stations show no correlation until both of their axes are long enough.
      Indices others = lengths;
      std::erase(others, length);
      if (others.size() > 1) ScanLengths(base, {others});
    }
    ScanAngles(base, term);
    for (const Index shape : landscape_.Free(Kind::kShape, term)) {
      Line line;
      for (int step = -1; step <= 2; ++step) line.emplace_back(base)[shape] = step;
      AddPeaks(Balanced(line));
    }
  }

  void ScanNoise(const Vector& base) {
    for (const Index noise : landscape_.Free(Kind::kNoise)) {
      Line line;
      for (int step = 0; step < 8; ++step) {
        line.emplace_back(base)[noise] = kLogLeastNoise + step * kAmountStep;
      }
      AddPeaks(line);
    }
  }

  // An angle has no effect at equal lengths, so the lengths are tried further apart too.
  void ScanAngles(const Vector& base, int term) {
    const Indices angles = landscape_.Free(Kind::kAngle, term);
    if (angles.empty()) return;
    const Indices lengths = landscape_.Free(Kind::kLength, term);
    const Index count = std::ssize(lengths);
    const Index turns = 12 * std::ssize(angles);
    // Irrational steps spread the later angles evenly.
    const std::array<double, 3> steps = {1.0 / static_cast<double>(turns), std::numbers::phi,
                                         std::numbers::sqrt2};
    for (const double stretch : {0.0, 1.2, 2.6}) {
      Vector stretched = base;
      const double centre = count > 0 ? base(lengths).mean() : 0;
      for (Index rank = 0; stretch > 0 && rank < count; ++rank) {
        const double share = count > 1 ? static_cast<double>(rank) / (count - 1.0) : 0;
        stretched[lengths[rank]] = centre + stretch * (0.5 - share);
      }
      Line line;
      for (Index turn = 0; turn < turns; ++turn) {
        Vector& place = line.emplace_back(stretched);
        for (Index a = 0; a < std::ssize(angles); ++a) {
          place[angles[a]] = std::numbers::pi * std::fmod(turn * steps.at(a), 1.0);
        }
      }
      AddPeaks(line);
    }
  }

  int Terms() const { return static_cast<int>(landscape_.parameters().form().terms.size()); }

  std::vector<Vector> Peaks() && {
    std::ranges::stable_sort(peaks_, std::greater<>(),
                             [&](const Vector& place) { return landscape_.Height(place); });
    return std::move(peaks_);
  }

 private:
  // Each length goes from its spacing to its extent. A later group begins further on.
  void ScanLengths(const Vector& base, const std::vector<Indices>& groups) {
    const auto range = [&](Index i) {
      const Span span = landscape_.SpanOf(i);
      return std::log(3 * span.extent / span.spacing);
    };
    double widest = 0;
    for (const Indices& group : groups) {
      for (const Index i : group) widest = std::max(widest, range(i));
    }
    const int steps = std::min(static_cast<int>(std::ceil(widest / kLengthStep)), kMostLengths);
    Line line;
    for (int step = 0; step <= steps; ++step) {
      Vector& place = line.emplace_back(base);
      for (Index g = 0; g < std::ssize(groups); ++g) {
        const double first = step / std::max(1.0, 1.0 * steps);
        const double share = first + (1 - first) * static_cast<double>(g) / std::ssize(groups);
        for (const Index i : groups[g]) {
          place[i] = std::log(landscape_.SpanOf(i).spacing / 1.5) + share * range(i);
        }
      }
    }
    AddPeaks(Balanced(line));
  }

  // Moves `amounts` together, in whole steps, for as long as that gains.
  Vector Tuned(Vector place, const Indices& amounts) const {
    for (const double step : {kAmountStep, -kAmountStep}) {
      for (int count = 0; count < 8 && !amounts.empty(); ++count) {
        Vector next = place;
        next(amounts).array() += step;
        next = landscape_.Confine(next);
        const double height = landscape_.Height(place);
        const bool escapes = step > 0 && !std::isfinite(height);
        if (next(amounts).maxCoeff() < kLogLeastNoise ||
            !(escapes || landscape_.Height(next) > height + kRise)) {
          break;
        }
        place = next;
      }
    }
    return place;
  }

  // With the noise, and the scale unless that is profiled, that suit each place.
  Line Balanced(Line line) const {
    const Indices noise = landscape_.Free(Kind::kNoise);
    const Indices scale =
        landscape_.parameters().profiled() ? Indices() : landscape_.Free(Kind::kVariance);
    for (Index j = 0; j < std::ssize(line); ++j) {
      const Vector before = line[std::max<Index>(j - 1, 0)];
      line[j](noise) = before(noise).cwiseMax(kLogLeastNoise).cwiseMin(0);
      line[j](scale) = before(scale);
      line[j] = Tuned(Tuned(landscape_.Confine(line[j]), scale), noise);
    }
    return line;
  }

  void AddPeaks(Line line) {
    std::vector<double> heights;
    for (Vector& place : line) {
      place = landscape_.Confine(place);
      heights.push_back(landscape_.Height(place));
    }
    const Index last = std::ssize(line) - 1;
    const Index highest = std::ranges::max_element(heights) - heights.begin();
    for (Index j = 0; j <= last; ++j) {
      const double before = heights[std::max<Index>(j - 1, 0)];
      const double after = heights[std::min(j + 1, last)];
      const bool is_peak =
          heights[j] >= std::max(before, after) && heights[j] > std::min(before, after) + kRise;
      if (std::isfinite(heights[j]) && (is_peak || j == highest)) peaks_.push_back(line[j]);
    }
  }

  const Landscape& landscape_;
  std::vector<Vector> peaks_;
};

}  // namespace

std::vector<Vector> StartsFromData(const Landscape& landscape) {
  Scanner scanner(landscape);
  scanner.ScanFromData(false);
  scanner.ScanFromData(true);
  return std::move(scanner).Peaks();
}

std::vector<Vector> StartsAround(const Landscape& landscape, const Vector& summit) {
  Scanner scanner(landscape);
  for (int term = 0; term < scanner.Terms(); ++term) scanner.ScanTerm(summit, term);
  scanner.ScanNoise(summit);
  return std::move(scanner).Peaks();
}

Vector WrittenStart(const Landscape& landscape) {
  Vector written = landscape.Confine(landscape.PlaceOf(landscape.parameters().Written()));
  const Indices noise = landscape.Free(Kind::kNoise);
  if (noise.empty() || written[noise[0]] > kLogLeastNoise) return written;
  Scanner scanner(landscape);
  scanner.ScanNoise(written);
  const std::vector<Vector> peaks = std::move(scanner).Peaks();
  return peaks.empty() || landscape.Height(written) > landscape.Height(peaks[0]) + 1 ? written
                                                                                     : peaks[0];
}

Vector Retreat(const Parameters& parameters, Vector x) {
  for (Index i = 0; i < x.size(); ++i) {
    const Kind kind = parameters.list()[i].kind;
    if (kind == Kind::kLength || kind == Kind::kShape) x[i] -= 0.3;
    if (kind == Kind::kNoise) x[i] += 1.5;
    x[i] = std::clamp(x[i], parameters.list()[i].lower, parameters.list()[i].upper);
  }
  return x;
}

}  // namespace hcov

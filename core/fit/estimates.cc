#include "core/fit/estimates.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <numbers>
#include <tuple>

#include "core/base/linalg.h"
#include "core/fit/ellipsoid.h"

namespace hcov {
namespace {

using Kind = Parameter::Kind;

constexpr double kPi = std::numbers::pi;
// With a larger standard error, relative or in degrees, a parameter could be anything.
constexpr double kUndetermined = 2;
constexpr double kUndeterminedAngle = 60;
// A smaller curvature cannot be told from none.
constexpr double kFlat = 1e-4;

double Rounded(double value, int digits) {
  const std::string text = fmt::format("{:.{}g}", value, digits);
  std::from_chars(text.data(), text.data() + text.size(), value);
  return value;
}

// The angle of a long, thin ellipsoid needs more than the usual six.
int DigitsOf(const Parameters& parameters, const Parameter& p, const Vector& values) {
  if (p.kind != Kind::kAngle) return 6;
  const auto [least, most] = std::ranges::minmax(parameters.TermsOf(values)[p.term].length);
  return 6 + std::clamp(static_cast<int>(std::log10(most / least)) - 1, 0, 10);
}

// The same kernel with the longest axis first, where the free parameters allow that.
Vector LongAxesFirst(const Parameters& parameters, Vector x) {
  for (int t = 0; t < std::ssize(parameters.form().terms); ++t) {
    const Term& term = parameters.form().terms[t];
    const Index angle = parameters.Find(Kind::kAngle, t);
    if (angle < 0) continue;
    Indices lengths;
    for (int a = 0; a < std::ssize(term.length); ++a) {
      lengths.push_back(parameters.Find(Kind::kLength, t, a));
    }
    const bool all_free = std::ranges::min(lengths) >= 0;
    if (lengths.size() == 3) {
      Indices order = AllIndices(3);
      if (all_free) {
        const Vector old = x(lengths);
        std::ranges::stable_sort(order, [&](Index a, Index b) { return old[a] > old[b]; });
        for (int a = 0; a < 3; ++a) x[lengths[a]] = old[order[a]];
      }
      x.segment<3>(angle) = ReorderedAngles(x.segment<3>(angle), order);
      continue;
    }
    const double held = std::log(term.length[0]);
    const bool relative = !all_free && lengths[1] >= 0 && IsGeneralized(term);
    if (all_free && x[lengths[1]] > x[lengths[0]]) {
      std::swap(x[lengths[0]], x[lengths[1]]);
      x[angle] += kPi / 2;
    } else if (relative && x[lengths[1]] > held) {
      x[lengths[1]] = 2 * held - x[lengths[1]];
      x[angle] += kPi / 2;
    }
    x[angle] = HalfTurnOf(x[angle]);
  }
  return x;
}

std::string_view LikelyCause(const Parameter& p, Family family, bool upper) {
  switch (p.kind) {
    case Kind::kNoise:
      return upper ? "the data show no correlation that this kernel can describe"
                   : "the data show no noise, or the kernel is rough enough to explain it; hold "
                     "the noise at a value that you know, or try a smoother kernel";
    case Kind::kVariance:
      return upper ? "what is held fixed is far from the scale of the data"
                   : "the data do not need this term; leave it out, or check what is held fixed";
    case Kind::kLength:
      return upper ? "the correlation does not die out within the data; try a higher drift, or "
                     "the kernel linear or power"
                   : "neighbouring points show no correlation, so this term acts as noise";
    default:
      if (family == Family::kMatern) {
        return upper ? "the field is smoother than the data can measure; try gaussian"
                     : "the field is so rough that this term acts as noise";
      }
      return upper ? "the field is smoother than this kernel, or has a trend; try a higher drift"
                   : "the field is so rough that this term acts as noise";
  }
}

// By the delta method, along each principal axis of the information.
Vector StandardErrors(const Parameters& parameters, const Summit& summit,
                      const ProfiledScale& scale) {
  const Vector centre = LongAxesFirst(parameters, summit.x);
  const Vector values = parameters.Values(centre, scale.value);
  const Vector scaled = values - parameters.Values(centre, 0);
  Vector squares = scale.log_variance * scaled.cwiseAbs2();
  const Indices inside = parameters.box().Inside(summit.x);
  Matrix axes = summit.information(inside, inside);
  const Vector curvatures = DecomposeSymmetric(axes);
  for (Index j = 0; j < axes.cols(); ++j) {
    const double deviation = 1 / std::sqrt(std::max(curvatures[j], kFlat));
    const double step = 0.01 * std::min(deviation, 1.0);
    Vector x = summit.x;
    x(inside) += step * axes.col(j);
    // Only the scale needs so long a step, and the axes must not swap on the way.
    constexpr double kShare = 1e-4;
    const double factor = std::pow(scale.at(x) / scale.at(summit.x), kShare);
    x = LongAxesFirst(parameters, summit.x + kShare * (x - summit.x));
    const double stretch = deviation / (kShare * step);
    squares += (stretch * (parameters.Values(x, scale.value * factor) - values)).cwiseAbs2();
  }
  return squares.cwiseSqrt();
}

// Whether a variance is uncertain only because it is small.
bool IsLostBesideOthers(const Parameter& p, double coordinate, double relative_error) {
  return (p.kind == Kind::kVariance || p.kind == Kind::kNoise) && relative_error >= kUndetermined &&
         relative_error < 0.5 / std::sqrt(kFlat) && relative_error * std::exp(coordinate) < 1;
}

// Whether the points are too far apart to see a correlation of this length.
bool IsUnresolved(const Parameters& parameters, const Parameter& p, double coordinate,
                  const FittedParameter& fitted) {
  if (p.kind != Kind::kLength || IsGeneralized(parameters.form().terms[p.term])) return false;
  return std::exp(coordinate) < parameters.SpanOf(p.term, p.index).spacing / 3 &&
         fitted.standard_error > fitted.value / 3;
}

}  // namespace

Estimates Summarize(const Parameters& parameters, const Summit& summit, const ProfiledScale& scale,
                    std::vector<std::string>& warnings) {
  const std::vector<Parameter>& list = parameters.list();
  const Vector x = LongAxesFirst(parameters, summit.x);
  Estimates estimates = {parameters.Values(x, scale.value), {}};
  const Vector errors = summit.blocked ? Vector() : StandardErrors(parameters, summit, scale);

  Indices order = AllIndices(std::ssize(list));
  std::ranges::sort(order, {}, [&](Index i) {
    return std::tuple(list[i].kind == Kind::kNoise, list[i].term, list[i].kind, list[i].index);
  });
  std::vector<std::string> undetermined;
  for (const Index i : order) {
    const Parameter& p = list[i];
    double& value = estimates.values[i];
    value = Rounded(value, DigitsOf(parameters, p, estimates.values));
    if (p.kind == Kind::kAngle && value == 180) value = 0;
    FittedParameter fitted = {.name = p.name, .value = value};
    const double limit = p.kind == Kind::kAngle ? kUndeterminedAngle : kUndetermined * value;
    if (i < x.size() && std::min(x[i] - p.lower, p.upper - x[i]) < 1e-9) {
      const bool upper = p.upper - x[i] < x[i] - p.lower;
      fitted.on_bound = true;
      warnings.push_back(fmt::format(
          "{}: the fit ended on its {} bound, {}; probably {}", p.name, upper ? "upper" : "lower",
          value, LikelyCause(p, parameters.form().terms[p.term].family, upper)));
    } else if (!summit.blocked && i < x.size() && IsLostBesideOthers(p, x[i], errors[i] / value)) {
      fitted.standard_error = errors[i];
      warnings.push_back(fmt::format("{}: {}, which the data cannot tell from 0", p.name, value));
    } else if (!summit.blocked && !(errors[i] < limit)) {
      undetermined.push_back(p.name);
    } else if (!summit.blocked) {
      fitted.standard_error = errors[i];
    }
    if (i < x.size() && IsUnresolved(parameters, p, x[i], fitted)) {
      warnings.push_back(fmt::format("{}: {} is far below the spacing of the points; probably {}",
                                     p.name, value, LikelyCause(p, {}, false)));
    }
    estimates.parameters.push_back(std::move(fitted));
  }
  if (!undetermined.empty()) {
    warnings.push_back(fmt::format(
        "{}: not determined by the data, since the likelihood is nearly flat; another "
        "parameter has the same effect, or the effect cannot be told from none. Hold it "
        "fixed, or simplify the kernel",
        fmt::join(undetermined, ", ")));
  }
  return estimates;
}

}  // namespace hcov

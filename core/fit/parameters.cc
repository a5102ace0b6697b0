#include "core/fit/parameters.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "core/base/error.h"
#include "core/fit/ellipsoid.h"
#include "core/kernel/family.h"

namespace hcov {
namespace {

using Kind = Parameter::Kind;

constexpr double kDegree = std::numbers::pi / 180;
// Bounds. Variances are relative to that of the data, or to the largest.
constexpr double kLeastVariance = 1e-8;
constexpr double kMostNoise = 1e5;
constexpr double kLeastSpacings = 0.1;
constexpr double kMostExtents = 100;
constexpr double kMostAnisotropy = 1000;
constexpr double kLeastNu = 0.05;
constexpr double kMostNu = 20;
constexpr double kLeastPower = 0.02;
// A length of so many extents, and so many more than the term's others, switches its axis off.
constexpr double kEndless = 1e4;

bool Contains(const std::vector<int>& factors, int term) {
  return std::ranges::find(factors, term) != factors.end();
}

double Logit(double power) { return std::log(power / (2 - power)); }

// The power of distance with which a term's variogram begins, or a smooth likeness of it.
double Exponent(const Term& term) {
  if (term.family == Family::kPower) return term.shape;
  if (term.family == Family::kMatern) {
    return 2 * term.shape / std::pow(1 + std::pow(term.shape, 4), 0.25);
  }
  return TraitsOf(term.family).analytic || term.family == Family::kThinPlate ? 2 : 1;
}

}  // namespace

Parameters::Parameters(const FitProblem& problem, const FitOptions& options, const FitData& data,
                       std::vector<std::string>& warnings)
    : data_(&data),
      points_(data.points),
      variance_(data.values.squaredNorm() / data.degrees() / data.gain),
      form_(problem.kernel, options.expression) {
  name_ = [is_numbered = form_.terms.size() > 1](std::string_view stem, int term) {
    return is_numbered ? fmt::format("{}{}", stem, term + 1) : std::string(stem);
  };
  const FixedNames fixed(options.fixed, form_);
  MeasureSpans(fixed);
  AddVariances(fixed);
  const bool all_variances = list_.size() == form_.products.size();
  for (int term = 0; term < std::ssize(form_.terms); ++term) AddTerm(term, fixed, warnings);
  AddNoise(fixed, warnings);
  const bool free_noise = !list_.empty() && list_.back().kind == Kind::kNoise;
  const bool given_noise = data.given_noise * data.noise_shape.maxCoeff() > 0;
  data.CheckNoiseFree(free_noise || given_noise);
  profiled_ = all_variances && (free_noise || !given_noise);
  if (profiled_) std::rotate(list_.begin(), list_.begin() + 1, list_.end());
  RequireIn("observations", data.degrees() > static_cast<double>(list_.size()),
            "{} present, too few; there must be more than the drift's {} terms and "
            "the {} free parameters together",
            data.size(), data.terms(), list_.size());
}

Parameters::Parameters(KernelForm form, const FixedNames& fixed, const Points& points,
                       double variance, Namer name, std::vector<std::string>& warnings)
    : points_(points), variance_(variance), name_(std::move(name)), form_(std::move(form)) {
  MeasureSpans(fixed);
  AddVariances(fixed);
  for (int term = 0; term < std::ssize(form_.terms); ++term) AddTerm(term, fixed, warnings);
}

std::string Parameters::Name(std::string_view stem, int term, int axis) const {
  const std::string name = name_(stem, term);
  return axis < 0 ? name : fmt::format("{}[{}]", name, axis + 1);
}

bool Parameters::HasNugget(int product) const {
  return std::ranges::any_of(form_.products[product],
                             [&](int t) { return form_.terms[t].family == Family::kNugget; });
}

bool Parameters::HasFreeVariance(int term) const {
  return std::ranges::any_of(list_, [&](const Parameter& p) {
    return p.kind == Kind::kVariance && Contains(form_.products[p.index], term);
  });
}

// A product has one variance. A factor that no other product shares carries it, if there is one.
void Parameters::AddVariances(const FixedNames& fixed) {
  const auto uses = [&](int term) {
    return std::ranges::count_if(form_.products, [&](const auto& p) { return Contains(p, term); });
  };
  for (int product = 0; product < std::ssize(form_.products); ++product) {
    int carrier = -1;
    for (const int t : form_.products[product]) {
      if (fixed.Holds("variance", t) || form_.terms[t].family == Family::kQuadric) continue;
      if (carrier < 0 || uses(t) < uses(carrier)) carrier = t;
    }
    if (carrier < 0) continue;
    std::string name = Name("variance", carrier);
    for (const int t : form_.products[product]) {
      if (uses(carrier) > 1 && t != carrier) name += fmt::format("*{}", t + 1);
    }
    list_.push_back({Kind::kVariance, carrier, product, name, std::log(kLeastVariance),
                     -std::log(kLeastVariance)});
  }
}

void Parameters::AddTerm(int t, const FixedNames& fixed, std::vector<std::string>& warnings) {
  const Term& term = form_.terms[t];
  bool has_effect = false;
  for (int product = 0; product < std::ssize(form_.products); ++product) {
    has_effect = has_effect || (Contains(form_.products[product], t) && !HasNugget(product));
  }
  if (!has_effect) return;
  if (term.family == Family::kQuadric) {
    warnings.emplace_back("kernel: the drift absorbs quadric, whose parameters are held as given");
    return;
  }
  const bool free_length = !fixed.Holds("length", t);
  if (free_length) AddLengths(t);

  const auto [least, most] = std::ranges::minmax(term.length);
  const bool has_axes = term.length.size() > 1 && (free_length || least < most);
  if (!term.angle.empty() && !fixed.Holds("angle", t)) {
    for (int a = 0; has_axes && a < std::ssize(term.angle); ++a) {
      const std::string name = Name("angle", t, term.angle.size() > 1 ? a : -1);
      list_.push_back({Kind::kAngle, t, a, name, -HUGE_VAL, HUGE_VAL});
    }
    if (!has_axes) {
      warnings.push_back(fmt::format(
          "{}: held as given, since it has no effect unless lengths differ; to fit it, write a "
          "length per axis and leave them free",
          Name("angle", t)));
    }
  }

  const std::string_view shape = TraitsOf(term.family).shape_name;
  if (shape.empty() || fixed.Holds(shape, t)) return;
  Parameter parameter = {Kind::kShape, t, 0, Name(shape, t), std::log(kLeastNu), std::log(kMostNu)};
  if (term.family == Family::kPower) {
    parameter.lower = Logit(kLeastPower);
    parameter.upper = -parameter.lower;
  } else if (term.family == Family::kInverseDistance) {
    // 1 / (r / ℓ + α) = ℓ / (r + α ℓ): length and variance can do all that α does.
    if (free_length && HasFreeVariance(t)) return;
    parameter.lower = std::log(term.shape * kLeastVariance);
    parameter.upper = std::log(term.shape / kLeastVariance);
  }
  list_.push_back(parameter);
}

void Parameters::AddLengths(int t) {
  const Term& term = form_.terms[t];
  RequireIn("points", whole_.extent > 0,
            "all at one place, so they tell nothing of a length; fit a kernel without one");
  // The overall length of a power of distance only multiplies its variance.
  const bool relative = IsGeneralized(term) && HasFreeVariance(t);
  for (int a = relative ? 1 : 0; a < std::ssize(term.length); ++a) {
    if (IsEndless(t, a)) continue;
    Parameter length = LengthParameter(t, a);
    if (relative) {
      const double centre = std::log(term.length[0] * SpanOf(t, a).extent / SpanOf(t, 0).extent);
      length.lower = centre - std::log(kMostAnisotropy);
      length.upper = centre + std::log(kMostAnisotropy);
    }
    list_.push_back(length);
  }
}

Parameter Parameters::LengthParameter(int t, int axis, Axes axes) const {
  const Term& term = form_.terms[t];
  const Span span = SpanOf(t, axis, axes);
  const double margin = IsGeneralized(term) ? kLeastVariance : 1;
  return {Kind::kLength,
          t,
          axis,
          Name("length", t, term.length.size() > 1 ? axis : -1),
          std::log(kLeastSpacings * span.least_spacing * margin),
          std::log(kMostExtents * span.extent / margin)};
}

// Equal lengths only say that there is one per axis.
bool Parameters::IsEndless(int t, int axis) const {
  const std::vector<double>& lengths = form_.terms[t].length;
  if (in_cube_by_term_[t] || std::ranges::min(lengths) == std::ranges::max(lengths)) return false;
  const auto extents = [&](int a) { return lengths[a] / SpanOf(t, a).extent; };
  double least = HUGE_VAL;
  for (int a = 0; a < std::ssize(lengths); ++a) least = std::min(least, extents(a));
  return extents(axis) > kEndless * std::max(least, 1.0);
}

void Parameters::AddNoise(const FixedNames& fixed, std::vector<std::string>& warnings) {
  if (fixed.HoldsNoise() || data_->noise_shape.maxCoeff() == 0) return;
  const auto nugget = std::ranges::find_if(
      list_, [&](const Parameter& p) { return p.kind == Kind::kVariance && HasNugget(p.index); });
  if (nugget != list_.end() && !data_->measurement && data_->repeats.empty() &&
      data_->full_noise_shape.size() == 0 &&
      data_->noise_shape.normalized().isApprox(data_->scale.cwiseAbs2().normalized(), 1e-9)) {
    warnings.push_back(
        fmt::format("noise: held as given, since without repeated sites the data cannot tell it "
                    "from the nugget, {}; leave the nugget out to fit the noise",
                    nugget->name));
    return;
  }
  list_.push_back({Kind::kNoise, 0, 0, "noise", std::log(kLeastVariance), std::log(kMostNoise)});
}

void Parameters::MeasureSpans(const FixedNames& fixed) {
  const Matrix& positions = points_.positions();
  whole_ = MeasureSpan(positions);
  in_cube_by_term_.assign(form_.terms.size(), false);
  if (std::ranges::all_of(form_.terms, [](const Term& t) { return t.length.size() == 1; })) return;
  cube_.resize(positions.cols());
  for (Index a = 0; a < positions.cols(); ++a) {
    const Span span = MeasureSpan(positions.col(a));
    cube_[a] = span.extent;
    by_axis_.push_back(span.extent > 0 ? span : whole_);
  }
  if (cube_.minCoeff() == 0) return;
  cube_ /= std::exp(cube_.array().log().mean());
  in_cube_ = MeasureSpan(positions * cube_.cwiseInverse().asDiagonal());
  for (int t = 0; t < std::ssize(form_.terms); ++t) {
    const Term& term = form_.terms[t];
    bool endless = false;
    for (int a = 0; a < std::ssize(term.length); ++a) endless = endless || IsEndless(t, a);
    in_cube_by_term_[t] = !endless && term.length.size() > 1 && !term.angle.empty() &&
                          !IsGeneralized(term) && !fixed.Holds("length", t) &&
                          !fixed.Holds("angle", t);
  }
}

double Parameters::Stretch(int t, int axis) const { return in_cube_by_term_[t] ? cube_[axis] : 1; }

Span Parameters::SpanOf(int t, int axis, Axes axes) const {
  const Term& term = form_.terms[t];
  const bool turns = !term.angle.empty() && (axes == Axes::kFree || Find(Kind::kAngle, t) < 0);
  const bool whole = axes == Axes::kEqual || term.length.size() == 1 || turns;
  const bool in_cube = in_cube_by_term_[t] && axes == Axes::kFree;
  const Span& span = in_cube ? in_cube_ : (whole ? whole_ : by_axis_[axis]);
  const double unit = (term.family == Family::kInverseDistance ? 1 / term.shape : 1) /
                      (in_cube ? 1 : Stretch(t, axis));
  return {unit * span.extent, unit * span.spacing, unit * span.least_spacing};
}

void Parameters::Restretch(Vector& values, bool back) const {
  for (int t = 0; t < std::ssize(form_.terms); ++t) {
    const Index first = Find(Kind::kLength, t);
    if (!in_cube_by_term_[t] || first < 0) continue;
    auto lengths = values.segment(first, cube_.size());
    auto angles = values.segment(Find(Kind::kAngle, t), std::ssize(form_.terms[t].angle));
    const Ellipsoid stretched =
        Stretched({lengths, angles * kDegree}, back ? Vector(cube_.cwiseInverse()) : cube_);
    lengths = stretched.lengths;
    angles = stretched.angles / kDegree;
  }
}

Box Parameters::box() const {
  Box box = {Vector(size()), Vector(size())};
  for (Index i = 0; i < size(); ++i) {
    box.lower[i] = list_[i].lower;
    box.upper[i] = list_[i].upper;
  }
  return box;
}

Index Parameters::Find(Kind kind, int term, int index) const {
  for (Index i = 0; i < size(); ++i) {
    if (list_[i].kind == kind && list_[i].term == term && list_[i].index == index) return i;
  }
  return -1;
}

double Parameters::Unit(const Parameter& parameter, const std::vector<Term>& terms) const {
  if (parameter.kind == Kind::kNoise) {
    const double variance = data_->values.squaredNorm() / data_->degrees();
    // Geometric, since a few huge variances may only serve to switch observations off.
    const auto shape = data_->noise_shape.array();
    return variance / std::exp((shape > 0).select(shape, 1).log().sum() / (shape > 0).count());
  }
  double factor = 1;
  double decay = 0;  // Minus the logarithm of a likeness of the correlation at the lag.
  for (const int t : form_.products[parameter.index]) {
    const Term& term = terms[t];
    if (t != parameter.term && term.variance > 0) factor *= term.variance;
    double squared = 0;
    for (int a = 0; a < std::ssize(term.length); ++a) {
      const Span span = SpanOf(t, a);
      squared += span.spacing / term.length[a] * span.extent / term.length[a] /
                 static_cast<double>(term.length.size());
    }
    if (term.family == Family::kInverseDistance) factor /= term.shape;
    const double rise = std::pow(squared, Exponent(term) / 2);
    if (IsGeneralized(term) && rise > 0) return variance_ / (factor * rise);
    decay += std::log1p(rise);
  }
  const bool is_whole = HasNugget(parameter.index) || decay == 0;
  return variance_ / (is_whole ? factor : -factor * std::expm1(-decay));
}

Vector Parameters::Written() const {
  Vector x = Vector::Zero(std::ssize(list_));
  for (Index i = 0; i < x.size(); ++i) {
    const Parameter& p = list_[i];
    const Term& term = form_.terms[p.term];
    if (p.kind == Kind::kLength) x[i] = term.length[p.index];
    if (p.kind == Kind::kAngle) x[i] = std::remainder(term.angle[p.index], 360.0);
  }
  Restretch(x, /*back=*/true);
  for (Index i = 0; i < x.size(); ++i) {
    const Parameter& p = list_[i];
    const Term& term = form_.terms[p.term];
    if (p.kind == Kind::kLength) x[i] = std::log(x[i]);
    if (p.kind == Kind::kAngle) x[i] *= kDegree;
    if (p.kind == Kind::kShape) {
      x[i] = term.family == Family::kPower ? Logit(term.shape) : std::log(term.shape);
    }
  }
  const Vector units = Values(box().Clamp(x.head(size())));
  for (Index i = x.size() - 1; i >= 0; --i) {
    const Parameter& p = list_[i];
    if (p.kind != Kind::kVariance && p.kind != Kind::kNoise) continue;
    const double given = p.kind == Kind::kNoise ? data_->given_noise : form_.terms[p.term].variance;
    x[i] = std::log(std::max(given / units[i], 1e-200));
    if (profiled_ && i < size()) x[i] -= x[size()];
  }
  return box().Clamp(x.head(size()));
}

Vector Parameters::Adopt(Vector x) {
  for (Index i = 0; i < size(); ++i) {
    if (list_[i].kind != Kind::kLength) continue;
    list_[i].lower = std::min(list_[i].lower, x[i]);
    list_[i].upper = std::max(list_[i].upper, x[i]);
  }
  Index largest = -1;
  for (Index i = 0; profiled_ && i < size(); ++i) {
    if (list_[i].kind == Kind::kVariance && x[i] > (largest < 0 ? 0 : x[largest])) largest = i;
  }
  if (largest < 0) return box().Clamp(x);
  const double shift = std::exchange(x[largest], 0);
  std::swap(list_[largest], list_.back());
  for (Index i = 0; i < size(); ++i) {
    if (list_[i].kind == Kind::kVariance || list_[i].kind == Kind::kNoise) x[i] -= shift;
  }
  return box().Clamp(x);
}

Vector Parameters::Values(const Vector& x, double scale) const {
  Vector values = Vector::Ones(std::ssize(list_));
  for (Index i = 0; i < size(); ++i) {
    const Parameter& p = list_[i];
    values[i] = p.kind == Kind::kAngle ? x[i] / kDegree : std::exp(x[i]);
    if (p.kind == Kind::kShape && form_.terms[p.term].family == Family::kPower) {
      values[i] = 2 * values[i] / (1 + values[i]);
    }
  }
  const std::vector<Term> terms = TermsOf(values);
  for (Index i = 0; i < values.size(); ++i) {
    const Parameter& p = list_[i];
    if (p.kind == Kind::kVariance || p.kind == Kind::kNoise) values[i] *= scale * Unit(p, terms);
  }
  Restretch(values, /*back=*/false);
  return values;
}

std::vector<Term> Parameters::TermsOf(const Vector& values) const {
  std::vector<Term> terms = form_.terms;
  for (Index i = 0; i < values.size(); ++i) {
    const Parameter& p = list_[i];
    if (p.kind == Kind::kLength) terms[p.term].length[p.index] = values[i];
    if (p.kind == Kind::kAngle) terms[p.term].angle[p.index] = values[i];
    if (p.kind == Kind::kShape) terms[p.term].shape = values[i];
  }
  return terms;
}

Trial Parameters::TrialOf(const Vector& values) const {
  const std::vector<Term> terms = TermsOf(values);
  std::optional<Kernel> sum;
  std::vector<Kernel> products;
  for (int index = 0; index < std::ssize(form_.products); ++index) {
    std::optional<Kernel> product;
    for (const int t : form_.products[index]) {
      Term term = terms[t];
      const Index i = Find(Kind::kVariance, t, index);
      if (i >= 0) term.variance = values[i];
      if (profiled_ && list_.back().term == t && list_.back().index == index) {
        term.variance = values[size()];
      }
      product = product ? *product * term : Kernel(term);
    }
    sum = sum ? *sum + *product : *product;
    products.push_back(*product);
  }
  const Index noise = Find(Kind::kNoise);
  const double given = data_ != nullptr ? data_->given_noise : 0;
  return {*sum, noise < 0 ? given : values[noise], std::move(products)};
}

}  // namespace hcov

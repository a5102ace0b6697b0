#include "core/fit/several/terms.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>
#include <utility>

#include "core/digest/sha256.h"
#include "core/fit/form.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/family.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/fields.h"
#include "core/model/prior_source.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

// Of the square of a standard normal variable.
constexpr double kMedianSquare = 0.455;

// Null for none.
const Field* KernelIn(const Prior& term, bool in_time) {
  if (!in_time) return SpaceOf(term).field();
  return term.factors() ? term.factors()->time->field() : nullptr;
}

// The form in space carries the multiple.
KernelForm FormOf(const Prior& term, bool in_time) {
  const Field* field = KernelIn(term, in_time);
  // No kernel has a variance of 0, which is the default noise.
  const double variance = term.multiple != 0 ? term.multiple : 1;
  if (field == nullptr) return {Term{.family = Family::kNugget, .variance = variance}, ""};
  if (in_time || term.multiple == 1) return {field->kernel, field->expression};
  const std::string text = Multiplied(field->kernel, field->expression, term.multiple);
  return {Kernel::Parse(text), text};
}

// Of a term or factor whose kernel in space has a variance of 1.
Vector DeviationsOf(Resources& resources, const Prior& factor, bool in_time) {
  if (const auto* dense = std::get_if<Array>(&factor.source)) {
    return dense->ToMatrix().diagonal().cwiseAbs().cwiseSqrt();
  }
  if (const auto* sparse = std::get_if<SparseArray>(&factor.source)) {
    return Vector(ToSparse(resources, "covariance", *sparse)->diagonal()).cwiseAbs().cwiseSqrt();
  }
  if (const Zone* zone = ZoneOf(factor)) return IndicatorOf(*zone);
  return Vector::Constant(factor.size(), in_time ? std::sqrt(OverallVariance(factor)) : 1);
}

// The variance at which a term alone would explain the rows that see it, whatever their units; 0 if
// none does. With a `variable`, that alone is seen, and has a variance of 1.
double VarianceToExplain(Resources& resources, const SeenTerm& term, const Vector& values,
                         Index variable = -1) {
  const Prior& prior = term.leaf.prior;
  const Vector in_space = DeviationsOf(resources, SpaceOf(prior), false);
  const SpaceTime* factors = prior.factors();
  Vector in_time =
      factors != nullptr ? DeviationsOf(resources, *factors->time, true) : Vector(Vector::Ones(1));
  if (variable >= 0) in_time = Vector::Unit(in_time.size(), variable);
  const auto level_of = [&](Index i) {
    if (factors == nullptr || !factors->pairs) return i / in_space.size();
    return factors->time->field() ? i : static_cast<Index>(factors->pairs->AsVector()[i]);
  };
  std::vector<double> ratios;
  bool is_seen = false;
  for (Index row = 0; row < values.size(); ++row) {
    double reach = 0;
    term.seen.ForEachIn(row, [&](Index i, double value) {
      reach += std::abs(value) * in_space[i % in_space.size()] * in_time[level_of(i)];
    });
    is_seen = is_seen || reach > 0;
    if (reach > 0 && values[row] != 0) ratios.push_back(std::pow(values[row] / reach, 2));
  }
  if (ratios.empty()) return is_seen ? 1 : 0;
  const auto middle = ratios.begin() + std::ssize(ratios) / 2;
  std::ranges::nth_element(ratios, middle);
  return *middle / kMedianSquare;
}

// Where lengths vary, those of a kernel are multiples of them, and so must the points' spans be.
Cached<Points> PointsToSpan(Resources& resources, const Field& field) {
  Cached<Points> points = PriorSource(resources, {field}).GetPoints();
  const KernelEvaluator suits(field.kernel, *points.value);
  if (!field.lengths) return points;
  return Hold(Share(Points(suits.ToFrame(*points.value).leftCols(suits.dimension()))));
}

// The names of parameters. The terms of a sum are numbered as those of one kernel are, and those of
// a block have its name before theirs.
class Naming {
 public:
  Naming(const std::vector<SeenTerm>& terms, const std::vector<std::string>& fixed)
      : unused_(fixed.begin(), fixed.end()), fixed_(unused_) {
    for (const SeenTerm& term : terms) {
      for (const bool in_time : {false, true}) {
        if (in_time && KernelIn(term.leaf.prior, true) == nullptr) continue;
        totals_[ScopeOf(term, in_time)] += std::ssize(FormOf(term.leaf.prior, in_time).terms);
      }
    }
  }

  // For each form in turn. It adds to `held` the names that FixedNames takes.
  Parameters::Namer Next(const SeenTerm& term, bool in_time, const KernelForm& form,
                         std::vector<std::string>& held) {
    const std::string scope = ScopeOf(term, in_time);
    const Index before = counts_[scope];
    counts_[scope] += std::ssize(form.terms);
    const bool is_numbered = totals_[scope] > 1;
    holds_correlations_ = !in_time && !VariablesOf(term.leaf.prior).empty() &&
                          IsHeld(term, false, "correlation", before + 1);
    const bool is_plain_noise =
        term.is_noise && !is_numbered && KernelIn(term.leaf.prior, false) == nullptr;
    for (Index t = 0; t < std::ssize(form.terms); ++t) {
      for (const std::string_view stem : kNamesOfTerms) {
        const bool has = Has(form.terms[t], stem);
        if (IsHeld(term, in_time, stem, has ? before + t + 1 : 0) && has) {
          held.push_back(fmt::format("{}{}", stem, t + 1));
        }
      }
    }
    return [=](std::string_view stem, int t) {
      if (is_plain_noise) return scope.substr(0, scope.size() - 1);
      return is_numbered ? fmt::format("{}{}{}", scope, stem, before + t + 1)
                         : fmt::format("{}{}", scope, stem);
    };
  }

  // Of the last form's variables.
  bool holds_correlations() const { return holds_correlations_; }

  void RequireAllUsed(const std::vector<std::string>& free) const {
    if (unused_.empty()) return;
    FailIn("fixed", ErrorCode::kInvalidArgument,
           "'{}' names no parameter or part of this model; those that are free are {}",
           *unused_.begin(), fmt::join(free, ", "));
  }

 private:
  // Such as "flux.time_".
  static std::string ScopeOf(const SeenTerm& term, bool in_time) {
    std::string scope = term.is_noise ? "noise." : "";
    for (const std::string& block : term.leaf.blocks) scope += block + ".";
    const Zone* zone = ZoneOf(term.leaf.prior);
    if (zone != nullptr && !zone->name.empty()) scope += zone->name + ".";
    return in_time ? scope + "time_" : scope;
  }

  // By the name of a block around it, alone or before its stem; or by its whole name.
  bool IsHeld(const SeenTerm& term, bool in_time, std::string_view stem, Index number) {
    const std::string scope = ScopeOf(term, false);
    const std::string own = fmt::format("{}{}", in_time ? "time_" : "", stem);
    std::vector<std::string> names;
    if (!term.is_noise) names.push_back(own);
    if (number > 0) names.push_back(fmt::format("{}{}{}", scope, own, number));
    for (std::size_t dot = scope.find('.'); dot != std::string::npos;
         dot = scope.find('.', dot + 1)) {
      names.push_back(scope.substr(0, dot));
      names.push_back(scope.substr(0, dot + 1) + own);
    }
    bool is_held = false;
    for (const std::string& name : names) {
      is_held = is_held || fixed_.contains(name);
      unused_.erase(name);
    }
    return is_held;
  }

  std::set<std::string> unused_;
  const std::set<std::string> fixed_;
  std::map<std::string, Index> totals_;
  std::map<std::string, Index> counts_;
  bool holds_correlations_ = false;
};

// Puts a kernel in place of a factor's own, if it has one, and returns the variance taken out.
double TakeUnit(const Kernel& product, Prior& factor, std::string& key) {
  if (auto* field = std::get_if<Field>(&factor.source)) {
    field->kernel = product.Normalized();
    key += " " + field->kernel.ToString();
  }
  return VarianceOf(product.products().front());
}

}  // namespace

TermParameters::TermParameters(Resources& resources, const std::vector<SeenTerm>& terms,
                               const Vector& values, const std::vector<std::string>& fixed,
                               std::vector<std::string>& warnings)
    : terms_(terms) {
  Naming naming(terms, fixed);
  std::vector<std::string> free;
  const auto keep = [&](Group group, const KernelForm& form, const std::vector<std::string>& held,
                        double variance, const Parameters::Namer& name) {
    group.first = size_;
    if (!group.points) group.points = {Share(Points(Matrix::Zero(1, 1)))};
    group.parameters = std::make_shared<const Parameters>(
        form, FixedNames(held, form), *group.points.value, variance, name, warnings);
    for (const Parameter& parameter : group.parameters->list()) free.push_back(parameter.name);
    size_ += group.size();
    groups_.push_back(std::move(group));
  };
  // B has the overall variance: `unit` is that of the kernel, which is held.
  const auto add_variables = [&](Index number, double unit, bool holds,
                                 const Parameters::Namer& name) {
    const SpaceTime& factors = *terms[number].leaf.prior.factors();
    const std::vector<std::string>& variables = factors.variables;
    Matrix given = std::get<Array>(factors.time->source).ToMatrix();
    for (Index v = 0; v < given.rows(); ++v) {
      if (given(v, v) == 0) continue;
      const double variance = VarianceToExplain(resources, terms[number], values, v) / unit;
      RequireIn("observations", variance > 0, "none of the variable '{}'; leave it out of the fit",
                variables[v]);
      keep({.term = number, .points = {}, .parameters = {}, .variable = v},
           {Term{.family = Family::kNugget, .variance = given(v, v)}, ""},
           std::vector<std::string>(holds ? 1 : 0, "variance"), variance,
           [name, variable = variables[v]](std::string_view stem, int) {
             return fmt::format("{}[{}]", name(stem, 0), variable);
           });
    }
    Coupling coupling = {number, size_, Correlations(given, !naming.holds_correlations()), {}};
    for (const auto& [a, b] : coupling.correlations.pairs()) {
      coupling.names.push_back(
          fmt::format("{}[{},{}]", name("correlation", 0), variables[a], variables[b]));
      free.push_back(coupling.names.back());
    }
    size_ += coupling.correlations.size();
    couplings_.push_back(std::move(coupling));
  };
  const auto add = [&](Index number, bool in_time, double variance) {
    const Prior& prior = terms[number].leaf.prior;
    const KernelForm form = FormOf(prior, in_time);
    std::vector<std::string> held;
    const Parameters::Namer name = naming.Next(terms[number], in_time, form, held);
    const bool has_variables = variance > 0 && !VariablesOf(prior).empty();
    const bool holds_variance = std::ranges::count(held, "variance1") > 0;
    // The kernel in space has the overall variance, unless B does.
    for (const int t : in_time || has_variables ? form.products.front() : std::vector<int>()) {
      held.push_back(fmt::format("variance{}", t + 1));
    }
    if (variance == 0) {
      if (!in_time && !terms[number].is_noise) {
        warnings.push_back(fmt::format("{}: held as given, since no observation sees this term",
                                       name("variance", 0)));
      }
      held.assign(kNamesOfTerms.begin(), kNamesOfTerms.end());
    }
    const Field* field = KernelIn(prior, in_time);
    if (in_time) variance = field->kernel.OverallVariance();
    if (has_variables) variance = OverallVariance(prior);
    keep({number, in_time, 0, field != nullptr ? PointsToSpan(resources, *field) : Cached<Points>(),
          nullptr},
         form, held, variance, name);
    if (has_variables) add_variables(number, variance, holds_variance, name);
  };
  for (Index number = 0; number < std::ssize(terms); ++number) {
    terms[number].leaf.Blamed([&] {
      const double variance = VarianceToExplain(resources, terms[number], values);
      add(number, false, variance);
      if (KernelIn(terms[number].leaf.prior, true)) InTime([&] { add(number, true, variance); });
    });
  }
  naming.RequireAllUsed(free);
}

Box TermParameters::box() const {
  Box box = {Vector::Constant(size_, -Correlations::kBound),
             Vector::Constant(size_, Correlations::kBound)};
  for (const Group& group : groups_) {
    const Box own = group.parameters->box();
    box.lower.segment(group.first, group.size()) = own.lower;
    box.upper.segment(group.first, group.size()) = own.upper;
  }
  return box;
}

Vector TermParameters::Written() const {
  Vector x(size_);
  for (const Group& group : groups_)
    x.segment(group.first, group.size()) = group.parameters->Written();
  for (const Coupling& own : couplings_)
    x.segment(own.first, own.correlations.size()) = own.correlations.Written();
  return x;
}

Indices TermParameters::OfKind(Parameter::Kind kind) const {
  Indices chosen;
  for (const Group& group : groups_) {
    for (Index i = 0; i < group.size(); ++i) {
      if (group.parameters->list()[i].kind == kind) chosen.push_back(group.first + i);
    }
  }
  return chosen;
}

Vector TermParameters::Values(const Vector& x) const {
  Vector values = x;
  for (const Group& group : groups_) {
    values.segment(group.first, group.size()) =
        group.parameters->Values(x.segment(group.first, group.size()));
  }
  return values;
}

std::pair<std::optional<Trial>, std::optional<Trial>> TermParameters::TrialsOf(
    Index term, const Vector& values) const {
  std::pair<std::optional<Trial>, std::optional<Trial>> trials;
  for (const Group& group : groups_) {
    if (group.term != term || group.variable >= 0) continue;
    (group.is_time ? trials.second : trials.first) =
        group.parameters->TrialOf(values.segment(group.first, group.size()));
  }
  return trials;
}

Matrix TermParameters::CoregionalizationOf(Index term, const Vector& values) const {
  const auto coupling = std::ranges::find(couplings_, term, &Coupling::term);
  if (coupling == couplings_.end()) return {};
  const Matrix correlations =
      coupling->correlations.At(values.segment(coupling->first, coupling->correlations.size()));
  Vector deviations = Vector::Zero(correlations.rows());
  for (const Group& group : groups_) {
    if (group.term != term || group.variable < 0) continue;
    const Trial own = group.parameters->TrialOf(values.segment(group.first, group.size()));
    deviations[group.variable] = std::sqrt(VarianceOf(own.kernel.products().front()));
  }
  return correlations.cwiseProduct(deviations * deviations.transpose());
}

bool TermParameters::IsHeldAtZero(Index term) const {
  return terms_[term].leaf.prior.multiple == 0 &&
         std::ranges::none_of(groups_,
                              [&](const Group& own) { return own.term == term && own.size() > 0; });
}

// Each product is a component of its own, so that no variance needs a new projection.
std::vector<Component> TermParameters::ComponentsOf(const Vector& values) const {
  std::vector<Component> components;
  for (Index term = 0; term < std::ssize(terms_); ++term) {
    if (IsHeldAtZero(term)) continue;
    const Prior& prior = terms_[term].leaf.prior;
    const auto [space, time] = TrialsOf(term, values);
    const Matrix between = CoregionalizationOf(term, values);
    const std::vector<Kernel> in_time =
        time ? time->products : std::vector<Kernel>{Term{.family = Family::kNugget}};
    for (const Kernel& of_space : space.value().products) {
      for (const Kernel& of_time : in_time) {
        Component component = {term, prior, std::to_string(term)};
        component.unit.multiple = 1;
        if (auto* factors = std::get_if<SpaceTime>(&component.unit.source)) {
          Prior d = *factors->time;
          Prior e = *factors->space;
          if (between.size() > 0) {
            d.source = Array(between);
            component.key += Sha256(AsBytes(between.data(), between.size()));
          }
          component.weight = TakeUnit(of_time, d, component.key);
          component.weight *= TakeUnit(of_space, e, component.key);
          factors->time = Share(std::move(d));
          factors->space = Share(std::move(e));
        } else {
          component.weight = TakeUnit(of_space, component.unit, component.key);
        }
        if (component.weight > 0) components.push_back(std::move(component));
      }
    }
  }
  return components;
}

std::vector<FittedTerm> TermParameters::Fitted(const Vector& values) const {
  std::vector<FittedTerm> fitted(terms_.size());
  for (Index term = 0; term < std::ssize(terms_); ++term) {
    const auto [space, time] = TrialsOf(term, values);
    fitted[term].coregionalization = CoregionalizationOf(term, values);
    if (time) fitted[term].time_kernel = time->kernel.ToString();
    if (KernelIn(terms_[term].leaf.prior, false) != nullptr) {
      fitted[term].kernel = space.value().kernel.ToString();
    } else {
      fitted[term].multiple =
          IsHeldAtZero(term) ? 0 : VarianceOf(space.value().kernel.products().front());
    }
  }
  return fitted;
}

}  // namespace hcov

#include "core/fit/several/terms.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>
#include <utility>

#include "core/fit/form.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/family.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/prior_source.h"

namespace hcov {
namespace {

// Of the square of a standard normal variable.
constexpr double kMedianSquare = 0.455;

const Prior& SpaceOf(Prior&&) = delete;
const Prior& SpaceOf(const Prior& term) { return term.factors() ? *term.factors()->space : term; }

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
  return Vector::Constant(factor.size(), in_time ? std::sqrt(OverallVariance(factor)) : 1);
}

// The variance at which a term alone would explain the rows that see it, whatever their units; 0 if
// none does.
double VarianceToExplain(Resources& resources, const SeenTerm& term, const Vector& values) {
  const Prior& prior = term.leaf.prior;
  const Vector in_space = DeviationsOf(resources, SpaceOf(prior), false);
  const Vector in_time = prior.factors() ? DeviationsOf(resources, *prior.factors()->time, true)
                                         : Vector(Vector::Ones(1));
  std::vector<double> ratios;
  bool is_seen = false;
  for (Index row = 0; row < values.size(); ++row) {
    double reach = 0;
    term.seen.ForEachIn(row, [&](Index i, double value) {
      reach += std::abs(value) * in_space[i % in_space.size()] * in_time[i / in_space.size()];
    });
    is_seen = is_seen || reach > 0;
    if (reach > 0 && values[row] != 0) ratios.push_back(std::pow(values[row] / reach, 2));
  }
  if (ratios.empty()) return is_seen ? 1 : 0;
  const auto middle = ratios.begin() + std::ssize(ratios) / 2;
  std::ranges::nth_element(ratios, middle);
  return *middle / kMedianSquare;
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
  const auto add = [&](Index number, bool in_time, double variance) {
    const Prior& prior = terms[number].leaf.prior;
    const KernelForm form = FormOf(prior, in_time);
    std::vector<std::string> held;
    const Parameters::Namer name = naming.Next(terms[number], in_time, form, held);
    // The kernel in space has the overall variance.
    for (const int t : in_time ? form.products.front() : std::vector<int>()) {
      held.push_back(fmt::format("variance{}", t + 1));
    }
    if (variance == 0) {
      if (!in_time && !terms[number].is_noise) {
        warnings.push_back(fmt::format("{}: held as given, since no observation sees this term",
                                       name("variance", 0)));
      }
      held.assign(kNamesOfTerms.begin(), kNamesOfTerms.end());
    }
    Group group = {number, in_time, size_, {Share(Points(Matrix::Zero(1, 1)))}, nullptr};
    if (const Field* field = KernelIn(prior, in_time)) {
      group.points = PriorSource(resources, {*field}).GetPoints();
      const KernelEvaluator suits(field->kernel, *group.points.value);
    }
    group.parameters = std::make_shared<const Parameters>(
        form, FixedNames(held, form), *group.points.value,
        in_time ? KernelIn(prior, true)->kernel.OverallVariance() : variance, name, warnings);
    for (const Parameter& parameter : group.parameters->list()) free.push_back(parameter.name);
    size_ += group.size();
    groups_.push_back(std::move(group));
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
  Box box = {Vector(size_), Vector(size_)};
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
  Vector values(size_);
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
    if (group.term != term) continue;
    (group.is_time ? trials.second : trials.first) =
        group.parameters->TrialOf(values.segment(group.first, group.size()));
  }
  return trials;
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
    const std::vector<Kernel> in_time =
        time ? time->products : std::vector<Kernel>{Term{.family = Family::kNugget}};
    for (const Kernel& of_space : space.value().products) {
      for (const Kernel& of_time : in_time) {
        Component component = {term, prior, std::to_string(term)};
        component.unit.multiple = 1;
        if (auto* factors = std::get_if<SpaceTime>(&component.unit.source)) {
          Prior d = *factors->time;
          Prior e = *factors->space;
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

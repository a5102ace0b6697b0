#include "core/model/one_kernel.h"

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

#include "core/base/cached.h"
#include "core/base/validate.h"
#include "core/kernel/ellipsoids.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/family.h"
#include "core/kernel/levels.h"
#include "core/model/checks.h"
#include "core/model/fields.h"
#include "core/model/parts.h"

namespace hcov {
namespace {

using Terms = std::vector<Prior>;

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
Prior WithEachTerm(Prior prior, Prior (*change)(Prior)) {
  auto* parts = std::get_if<Parts>(&prior.source);
  if (parts == nullptr) return change(std::move(prior));
  for (auto& member : parts->members) member = Share(WithEachTerm(*member, change));
  return prior;
}

Prior PairedTerm(Prior term) {
  auto* factors = std::get_if<SpaceTime>(&term.source);
  if (factors == nullptr || factors->pairs || !factors->space->field()) return term;
  const Index points = factors->space->size();
  Indices rows(term.size());
  Vector pairs(term.size());
  const bool has_kernel = factors->time->field() != nullptr;
  for (Index i = 0; i < pairs.size(); ++i) {
    const Index level = i / points;
    rows[i] = i % points;
    pairs[i] = has_kernel ? factors->times.value().AsVector()[level] : static_cast<double>(level);
  }
  factors->pairs = Array(pairs);
  Field field = SomeOf(*factors->space->field(), rows);
  return WithField(std::move(term), std::move(field));
}

// Null unless it has an explicit matrix between its levels.
const Array* MatrixOfLevels(const Prior& term) {
  return term.factors() ? std::get_if<Array>(&term.factors()->time->source) : nullptr;
}

const Kernel* KernelInTime(const Prior& term) {
  const Field* field = term.factors() ? term.factors()->time->field() : nullptr;
  return field != nullptr ? &field->kernel : nullptr;
}

bool HaveSameUnknowns(const Prior& a, const Prior& b) {
  const Field* field = SpaceOf(a).field();
  if (field == nullptr || field->has_levels() || a.source.index() != b.source.index() ||
      !HaveSamePoints(*field, *SpaceOf(b).field()) || !AreSame(a.scale, b.scale)) {
    return false;
  }
  if (!a.factors()) return true;
  return a.factors()->pairs && AreSame(a.factors()->pairs, b.factors()->pairs) &&
         (MatrixOfLevels(a) == nullptr) == (MatrixOfLevels(b) == nullptr) &&
         (MatrixOfLevels(a) == nullptr || a.factors()->time->size() == b.factors()->time->size());
}

// Of the zones, ascending; nothing if they do not make one set of classes.
std::optional<std::vector<double>> LabelsOf(const Terms& terms) {
  std::set<double> labels;
  const Zone* first = nullptr;
  bool has_others = false;
  for (const Prior& term : terms) {
    const Zone* zone = ZoneOf(term);
    has_others = has_others || zone == nullptr;
    if (zone == nullptr) continue;
    if (first == nullptr) first = zone;
    if (MatrixOfLevels(term) != nullptr || !AreSame(zone->labels, first->labels))
      return std::nullopt;
    labels.insert(zone->label);
  }
  if (first != nullptr && has_others && terms.front().factors()) return std::nullopt;
  return std::vector(labels.begin(), labels.end());
}

bool FitsOneKernel(const Terms& terms) {
  const auto longest = [](const Kernel& kernel) {
    return std::ranges::max(kernel.products(), {}, &Kernel::Product::size).size();
  };
  std::size_t products = 0;
  for (const Prior& term : terms) {
    const Kernel& space = SpaceOf(term).field()->kernel;
    const Kernel* time = KernelInTime(term);
    products += space.products().size() * (time != nullptr ? time->products().size() : 1);
    const bool has_table = ZoneOf(term) != nullptr || MatrixOfLevels(term) != nullptr;
    if (longest(space) + (time != nullptr ? longest(*time) : 0) + (has_table ? 1 : 0) >
        kMostFactors)
      return false;
  }
  return products <= kMostProducts;
}

// The term less its table.
Kernel KernelOfTerm(const Prior& term) {
  std::optional<Kernel> sum;
  for (Kernel::Product product : SpaceOf(term).field()->kernel.products()) {
    product.front().variance *= term.multiple;
    sum = sum ? *sum + KernelOf(product) : KernelOf(product);
  }
  const Kernel* time = KernelInTime(term);
  return time != nullptr ? sum.value() * OnTimes(*time) : sum.value();
}

// Empty if there are no classes.
Matrix TableOf(const Prior& term, const std::vector<double>& labels) {
  if (const Array* matrix = MatrixOfLevels(term)) {
    return RequireSymmetric("time_covariance", matrix->ToMatrix());
  }
  const Zone* zone = ZoneOf(term);
  Matrix table = Matrix::Constant(std::ssize(labels), std::ssize(labels), zone != nullptr ? 0 : 1);
  if (zone == nullptr) return table;
  const Index own = std::ranges::lower_bound(labels, zone->label) - labels.begin();
  table(own, own) = 1;
  return table;
}

Field::Levels LevelsOf(const Terms& terms, const std::vector<double>& labels) {
  Field::Levels levels;
  if (const SpaceTime* factors = terms.front().factors()) {
    levels.variables = factors->variables;
    (factors->time->field() ? levels.times : levels.classes) = factors->pairs;
    if (levels.classes && factors->times) {
      levels.times = Array(factors->times->AsVector()(levels.classes->AsVector().cast<Index>()));
    }
  }
  if (labels.empty()) return levels;
  const auto zoned = std::ranges::find_if(terms, [](const Prior& term) { return ZoneOf(term); });
  levels.classes = Array(ZoneOf(*zoned)->labels.AsVector().unaryExpr([&](double label) {
    return static_cast<double>(std::ranges::lower_bound(labels, label) - labels.begin());
  }));
  return levels;
}

// The tables are scaled so that all classes have one variance, and the scale makes up for that.
std::optional<Prior> Combine(const Terms& terms, const std::vector<double>& labels) {
  Prior one = terms.front();
  Field field = *SpaceOf(one).field();
  field.levels = LevelsOf(terms, labels);
  std::vector<Matrix> tables;
  for (const Prior& term : terms) tables.push_back(TableOf(term, labels));
  Vector variances = Vector::Zero(tables.front().rows());
  for (std::size_t k = 0; k < terms.size(); ++k) {
    variances += AtZero(KernelOfTerm(terms[k])) * tables[k].diagonal();
    if (terms[k].method != one.method) one.method = Method::kAuto;
  }
  RequireIn("time_covariance", (variances.array() >= 0).all(),
            "a variance on its diagonal is negative");
  if (terms.size() > 1 && (variances.array() == 0).any()) return std::nullopt;
  const Vector deviations = field.levels.deviations = variances.cwiseSqrt();
  const Vector inverses = (deviations.array() > 0).select(deviations.cwiseInverse(), 0);
  std::optional<Kernel> sum;
  for (std::size_t k = 0; k < terms.size(); ++k) {
    Kernel kernel = KernelOfTerm(terms[k]);
    if (tables[k].size() > 0) {
      Matrix table =
          kernel.OverallVariance() * tables[k].cwiseProduct(inverses * inverses.transpose());
      kernel = kernel.Normalized();
      for (Index c = 0; c < table.rows(); ++c) {
        if (deviations[c] == 0) table(c, c) = AtZero(kernel) > 0 ? 1 / AtZero(kernel) : 1;
      }
      kernel = kernel * TableTerm(std::move(table));
    }
    sum = sum ? *sum + kernel : kernel;
  }
  field.kernel = sum.value();
  if (field.varies() && terms.size() > 1 && !HasOneShape(field.kernel)) return std::nullopt;
  if (field.levels.classes) {
    const Vector scale = deviations(field.levels.classes->AsVector().cast<Index>());
    one.scale = one.scale ? Array(scale.cwiseProduct(one.scale->AsVector())) : Array(scale);
  }
  if (field.has_levels() && one.method == Method::kFft) one.method = Method::kAuto;
  field.expression.clear();
  field.zone.reset();
  one.source = std::move(field);
  one.multiple = 1;
  return one;
}

Prior LoweredTerm(Prior term) {
  if (!term.factors() || !term.factors()->pairs) return term;
  RequireOrdinary(term, "sites in space and time, or of several variables, need");
  Field field = *SpaceOf(term).field();
  const std::optional<Zone> zone = std::exchange(field.zone, std::nullopt);
  Prior one = Combine({WithField(std::move(term), std::move(field))}, {}).value();
  std::get<Field>(one.source).zone = zone;
  return one;
}

}  // namespace

Prior Paired(const Resources& resources, Prior prior) {
  double values = 0;
  for (const Member& leaf : LeavesOf(prior)) {
    const Field* field = leaf.prior.factors() ? SpaceOf(leaf.prior).field() : nullptr;
    if (field != nullptr) values += static_cast<double>(leaf.size() * (field->dimension() + 4));
  }
  resources.RequireFits(fmt::format("model: the coordinates of {} unknowns", prior.size()),
                        24 * values);
  return WithEachTerm(std::move(prior), PairedTerm);
}

Prior Lowered(Prior prior) { return WithEachTerm(std::move(prior), LoweredTerm); }

std::optional<Prior> AsOneKernel(const Prior& prior) {
  if (prior.field() != nullptr && prior.multiple == 1) return prior;
  Terms terms;
  for (Member& leaf : LeavesOf(prior)) {
    if (!leaf.blocks.empty() || SpaceOf(leaf.prior).field() == nullptr) return std::nullopt;
    terms.push_back(std::move(leaf.prior));
    if (!HaveSameUnknowns(terms.back(), terms.front())) return std::nullopt;
  }
  const auto labels = LabelsOf(terms);
  if (!labels || !FitsOneKernel(terms)) return std::nullopt;
  if ((!labels->empty() || terms.front().factors()) && !HasPriorVariance(prior))
    return std::nullopt;
  return Combine(terms, *labels);
}

}  // namespace hcov

#include "core/model/survey_parts.h"

#include <utility>

#include "core/digest/sha256.h"
#include "core/geometry/polynomials.h"
#include "core/model/arrays.h"
#include "core/model/fields.h"
#include "core/model/keys.h"
#include "core/model/parts.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

Drift OneDriftOn(Resources& resources, const Prior& prior, int degree,
                 const std::optional<Array>& table) {
  const Prior& model = Located(prior);
  const SpaceTime* factors = model.factors();
  const Prior& space = SpaceOf(model);
  const Index axes = space.field() ? space.field()->dimension() + (factors != nullptr ? 1 : 0) : 0;
  const auto terms = static_cast<double>(table ? table->columns : PolynomialTerms(axes, degree));
  resources.RequireFits(fmt::format("drift: {} terms for {} unknowns", terms, model.size()),
                        24 * terms * (static_cast<double>(model.size()) + terms));
  if (table) return Drift::Table(table->ToMatrix());
  if (degree < 0) return Drift::None(model.size());
  if (degree == 0) return Drift::Constant(model.size());
  const Cached<Points> points = PriorSource(resources, space).GetPoints();
  if (factors == nullptr || !factors->times) return Drift::Polynomial(*points.value, degree);
  return Drift::Polynomial(*points.value, factors->times->AsVector(), degree);
}

void AddPart(Resources& resources, const std::string& name, IndexSpan unknowns, const Drift& own,
             Drift& drift) {
  const Index size = drift.basis().rows();
  resources.RequireFits(fmt::format("drift: for {} unknowns", size),
                        24 * static_cast<double>((drift.terms() + own.terms()) * size));
  drift.AddPart(name, unknowns, own);
}

Drift DriftOn(Resources& resources, const Prior& prior, const Trend& trend) {
  const std::vector<Trend::OfPart> trends = TrendsOfVariables(trend, prior);
  if (trends.empty()) return OneDriftOn(resources, prior, trend.degree, trend.table);
  const Indices variables = VariableOfEach(prior);
  const Prior& located = Located(prior);
  Drift drift = Drift::None(prior.size());
  for (const auto& [name, degree, table] : trends) {
    const Indices unknowns = PositionsOf(FindVariable("drift", prior, name), variables);
    RequireIn("drift", !unknowns.empty(), "'{}' has no observations to estimate it from", name);
    const Prior own =
        located.factors() ? SpaceOf(located) : Prior{SomeOf(*located.field(), unknowns)};
    std::optional<Array> rows;
    if (table) rows = Array(table->ToMatrix()(unknowns, Eigen::all));
    AddPart(resources, name, unknowns, OneDriftOn(resources, own, degree, rows), drift);
  }
  return drift;
}

}  // namespace

std::string DescribeSystem(Index observations, Index unknowns) {
  return fmt::format("operator: {} observations of {} unknowns", observations, unknowns);
}

SurveyParts::SurveyParts(Resources& resources, const PriorSource& prior, Survey survey)
    : resources_(resources),
      prior_(prior),
      survey_(std::move(survey)),
      measurement_(resources, survey_.measurement, prior.model()) {
  const auto& [measurement, noise, drift] = survey_;
  drift_key_ = KeyOf(resources, drift);
  key_ = MakeKey("survey", measurement_.key(), KeyOf(resources, noise), drift_key_);
}

Key SurveyParts::KeyWith(const Indices& present) const {
  return MakeKey("rows present", key_, AsBytes(present.data(), std::ssize(present)));
}

Drift SurveyParts::MakeDrift() const {
  const Prior& model = prior_.model();
  Resources& resources = prior_.resources();
  if (survey_.drift.parts.empty() || !VariablesOf(model).empty())
    return DriftOn(resources, model, survey_.drift);
  Drift drift = Drift::None(model.size());
  for (const Trend::OfPart& trend : survey_.drift.parts) {
    const Member part = FindPart("drift", model, trend.part);
    const Drift own =
        part.Blamed([&] { return DriftOn(resources, part.prior, {trend.degree, trend.table}); });
    AddPart(resources, trend.part, Consecutive(part.first, part.size()), own, drift);
  }
  return drift;
}

double SurveyParts::GuessTolerance(const PriorParts& prior) const {
  if (prior.is_exact()) return prior.model().tolerance;
  const Cached<Noise> noise = GetNoise();
  return prior.GuessTolerance(*GetMeasurement().value, *noise.value);
}

void SurveyParts::RequireVarianceIsDefined() const {
  if (HasPriorVariance(prior_.model())) return;
  const auto check = [&](const Member& leaf) {
    const Prior& term = leaf.prior;
    // A generalized factor would need a drift for each row of the other.
    if (term.factors()) RequireOrdinary(term, "the uncertainty of a space-time estimate needs");
    if (HasPriorVariance(term)) return;
    const PriorSource source(prior_.resources(), term);
    Vector scale = source.Scale();
    if (const Zone* zone = ZoneOf(term)) {
      scale = scale.size() > 0 ? scale.cwiseProduct(IndicatorOf(*zone)) : IndicatorOf(*zone);
    }
    CheckVarianceIsDefined(term.field()->kernel, *source.GetPoints().value, scale, MakeDrift(),
                           leaf.first);
  };
  prior_.resources().CheckOnce(MakeKey("variance is defined", prior_.matrix_key(), drift_key_),
                               [&] {
                                 for (const Member& leaf : LeavesOf(prior_.model()))
                                   leaf.Blamed([&] { check(leaf); });
                               });
}

}  // namespace hcov

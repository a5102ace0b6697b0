#include "core/posterior/at_sites.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/refine.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/site_unknowns.h"
#include "core/posterior/aggregates/parts.h"
#include "core/posterior/condition.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

// How many times larger an error of the mean can be for the original unknowns alone.
double Concentration(const Prior& model, const SitesAsUnknowns& extended, const Vector& all) {
  const Indices edges = EdgesOf(model);
  Vector storage;
  const auto known = SpreadOut(extended.data.prior_mean, all.size(), storage);
  double most = 1;
  for (std::size_t block = 0; block + 1 < edges.size(); ++block) {
    const Index first = extended.kept[edges[block]];
    const Index own = edges[block + 1] - edges[block];
    const Index whole =
        (block + 2 < edges.size() ? extended.kept[edges[block + 1]] : all.size()) - first;
    const auto size_of = [&](Index count) {
      return std::sqrt(static_cast<double>(count)) *
             Variation(all.segment(first, count),
                       known.size() > 0 ? Vector(known.segment(first, count)) : Vector());
    };
    if (size_of(own) > 0) most = std::max(most, size_of(whole) / size_of(own));
  }
  return most;
}

}  // namespace

Aggregates AggregatesWithSites(Resources& resources, const Prior& model,
                               const SitesAsUnknowns& extended, Aggregates aggregates) {
  const AggregateParts own(resources, model, aggregates,
                           RowsOf(extended.survey.measurement, extended.prior));
  aggregates.form =
      AnyMatrix(SparseArray(own.matrix() * Selection(extended.kept, extended.prior.size())));
  return aggregates;
}

void DropSites(const SitesAsUnknowns& extended, Answer& answer) {
  const Indices& kept = extended.kept;
  if (answer.mean.mean.size() > 0) answer.mean.mean = Vector(answer.mean.mean(kept));
  if (answer.draws.size() > 0) answer.draws = Matrix(answer.draws(kept, Eigen::all));
  if (answer.variance) {
    PosteriorVariance variance = *answer.variance;
    variance.variance = answer.variance->variance(kept);
    answer.variance = Share(std::move(variance));
  }
}

Answer ConditionWithSites(Resources& resources, const Prior& model, const Survey& survey,
                          const Data& data, const Wanted& wanted) {
  CheckSurvey(survey, data, model);
  SitesAsUnknowns extended(resources, model, survey, data);
  Wanted asked = wanted;
  if (wanted.aggregates)
    asked.aggregates = AggregatesWithSites(resources, model, extended, *wanted.aggregates);

  const std::vector<std::string> warnings = resources.report().warnings;
  Answer answer;
  const auto attempt = [&](double aim) {
    resources.SetWarnings(warnings);
    extended.prior.tolerance = aim;
    answer = Condition(resources, extended.prior, extended.survey, extended.data, asked);
    const double reached = resources.report().error_estimate;
    if (data.observations) {
      answer.mean.error_estimate *= Concentration(model, extended, answer.mean.mean);
    }
    return Attempt{std::max(reached, answer.mean.error_estimate), reached <= aim ? aim : 0};
  };
  const double error = Refine({.goal = model.tolerance,
                               .first = model.tolerance,
                               .tightest = kTightestTolerance,
                               .most_attempts = 3,
                               .margin = 0.3},
                              attempt);
  DropSites(extended, answer);
  // Only the last word on the tolerance counts.
  Report report = resources.report();
  if (report.error_estimate > extended.prior.tolerance) report.warnings.pop_back();
  resources.SetWarnings(report.warnings);
  resources.Conclude(report.method, report.bytes, error, model.tolerance);
  return answer;
}

}  // namespace hcov

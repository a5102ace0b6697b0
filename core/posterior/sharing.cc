#include "core/posterior/sharing.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/plan/routes.h"
#include "core/posterior/condition.h"
#include "core/posterior/targets/factored.h"

namespace hcov {
namespace {

// Returns the checked prior.
Prior CheckPart(const Resources& resources, const Prior& prior, const Survey& survey,
                const Part& part) {
  Prior model = Checked(prior, kInferenceTolerance);
  CheckLinearSurvey(survey, model);
  RequireIn("part", part.number >= 0 && part.number < part.count,
            "{}; it must be 0 or more and below the number of parts, {}", part.number, part.count);
  RequireSystemFits(resources, RowsOf(survey.measurement, model), model.size());
  return model;
}

}  // namespace

void CheckSharedWork(const SharedWork& shared, Index observations, const Prior& prior) {
  const Array& signal = shared.signal_covariance;
  RequireIn("signal_covariance", signal.rows == observations && signal.columns == observations,
            "{} by {} values; it must have a row and a column per row of the operator, {}",
            signal.rows, signal.columns, observations);
  CheckColumn("explained", shared.explained, prior.size(), UnknownUnit(prior));
  if (shared.explained) RequireFinite("explained", shared.explained->AsVector());
}

Matrix SignalStrip(Resources& resources, const Prior& prior, const Survey& survey,
                   const Part& part) {
  const Prior model = CheckPart(resources, prior, survey, part);
  const Index rows = RowsOf(survey.measurement, model);
  const PriorParts prior_parts(resources, model, SparseRowsOf(survey.measurement, model));
  const SurveyParts survey_parts(resources, prior_parts, survey);
  const Cached<MeasurementMatrix> h = survey_parts.GetMeasurement();
  survey_parts.GetNoise();  // Bad noise is refused before the costly part.
  const Cached<Covariance> q = prior_parts.GetCovariance(SharedDecade(prior_parts, survey_parts));
  const Index first = rows * part.number / part.count;
  const Index width = rows * (part.number + 1) / part.count - first;
  const Lease room =
      resources.Reserve(DescribeSystem(rows, model.size()),
                        24 * static_cast<double>(rows * width) + SystemBytes(0, model.size()) +
                            3 * static_cast<double>(h->bytes()) +
                            prior_parts.ProjectingBytes(*q.value, width, h->dense() != nullptr));
  Matrix strip(rows - first, 0);
  if (width > 0) {
    strip =
        Project(*q.value, h->Rows(first, rows - first), h->Rows(first, width), resources.context());
  }
  RequireIn("operator", strip.allFinite(), "H Q Hᵀ overflows; rescale the operator or the kernel");
  resources.Conclude(prior_parts.method(), q.total_bytes(), q->accuracy().relative, HUGE_VAL);
  return strip;
}

Vector ExplainedTerm(Resources& resources, const Prior& prior, const Survey& survey,
                     const Data& data, const Array& signal_covariance, const Part& part) {
  const Prior model = CheckPart(resources, prior, survey, part);
  const Index rows = RowsOf(survey.measurement, model);
  const SharedWork shared = {signal_covariance};
  CheckSharedWork(shared, rows, model);
  const Observations observations(resources, data, rows, model);
  const PriorParts prior_parts(resources, model, SparseRowsOf(survey.measurement, model));
  const SurveyParts survey_parts(resources, prior_parts, survey);
  Factored unknowns(prior_parts, survey_parts, observations.present(), &shared);
  unknowns.RequireVarianceIsDefined();
  const Attempt attempt = unknowns.Prepare(model.tolerance);
  Vector term = unknowns.Explained(part.number, part.count);
  resources.Conclude(prior_parts.method(), unknowns.Summarize().bytes, attempt.error, HUGE_VAL);
  return term;
}

}  // namespace hcov

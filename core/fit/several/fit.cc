#include "core/fit/several/fit.h"

#include <utility>

#include "core/fit/several/scoring.h"
#include "core/fit/several/summit.h"
#include "core/fit/validation.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

Contrasts ContrastsOf(const MeasurementMatrix& h, const Drift& drift, const Vector& observations) {
  Contrasts data = {PresentForFit(observations, drift)};
  data.RemoveDrift(observations, drift, Multiply(h, drift.basis())(data.present, Eigen::all),
                   AbsoluteRowSums(h)(data.present));
  return data;
}

}  // namespace

FitResult FitTerms(Resources& resources, const Prior& model, const MeasurementMatrix& measurement,
                   const NoiseModel& noise, const Drift& drift, const Vector& observations,
                   const FitOptions& options, bool at_points) {
  const Context& context = resources.context();
  const Contrasts data = ContrastsOf(measurement, drift, observations);
  std::vector<SeenTerm> terms = TermsOfPrior(resources, model, measurement, data.present);
  if (at_points && !VariablesOf(model).empty() && !noise.covariance && !noise.is_matrix()) {
    AddNoiseOfVariables(resources, noise, model, data.present, terms);
  } else {
    AddTermsOfNoise(resources, noise, measurement.rows(), data.present, model.tolerance, terms);
  }
  std::vector<std::string> warnings;
  const TermParameters parameters(resources, terms, data.values, options.fixed, warnings);
  Scoring scoring(resources, terms, data, model.tolerance);
  CheckFolds(options.folds, data.size());
  RequireIn("observations", data.degrees() > static_cast<double>(parameters.size()),
            "{} present, too few; there must be more than the drift's {} terms and the {} free "
            "parameters together",
            data.size(), data.terms(), parameters.size());

  TermFit fit =
      MaximizeTerms(terms, parameters, scoring, data.degrees(), std::move(warnings), context);
  const SolvedTrial& solved = scoring.Solve(fit.components);
  FitResult& result = fit.result;
  result.drift =
      drift.to_user().lazyProduct(data.BasisCoefficients(solved.solution.coefficients.col(0)));
  result.drift_names = drift.names();
  context.Report("validating", 0.95);
  result.validation = Completed(ValidateWhole(solved, options.folds, context.Quiet()), data.present,
                                observations.size(), 1);
  return std::move(result);
}

}  // namespace hcov

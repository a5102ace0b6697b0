#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/fit.pb.h"

namespace hcov::client {
namespace {

void EncodeOptions(const FitOptions& options, Encoder& encoder, v1::FitRequest& request) {
  // Arrays share their data, so the uploads outlive this copy.
  const Survey survey = {options.measurement.value_or(MeasurementOperator()), options.noise,
                         options.drift};
  encoder.Encode(survey, *request.mutable_survey());
  if (!options.measurement) request.mutable_survey()->clear_measurement();
  encoder.Encode(options.prior_mean, *request.mutable_prior_mean());
  for (const std::string& name : options.fixed) request.add_fixed(CheckedText("fixed", name));
  request.set_folds(options.folds);
}

FitResult DecodeFit(const v1::FitSummary& summary) {
  FitResult result;
  result.kernel = summary.kernel();
  result.noise = summary.noise();
  result.log_likelihood = summary.log_likelihood();
  for (const v1::FittedParameter& parameter : summary.parameters()) {
    result.parameters.push_back(
        {parameter.name(), parameter.value(), parameter.standard_error(), parameter.on_bound()});
  }
  result.evaluations = summary.evaluations();
  const v1::CrossValidation& validation = summary.validation();
  result.validation = {.folds = validation.folds(),
                       .rms_error = validation.rms_error(),
                       .mean_absolute_error = validation.mean_absolute_error(),
                       .standardized_mean = validation.standardized_mean(),
                       .standardized_deviation = validation.standardized_deviation(),
                       .coverage = validation.coverage(),
                       .residuals = {}};
  return result;
}

}  // namespace

FitResult Client::Fit(const Model& model, const Eigen::Ref<const Vector>& observations,
                      const FitOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::FitRequest request;
  encoder.Encode(model, *request.mutable_model());
  EncodeOptions(options, encoder, request);
  const Eigen::Ref<const Matrix> column = observations;
  encoder.EncodeOperand(column, *request.mutable_observations());

  Assembler<Vector> drift;
  Assembler<Matrix> residuals;
  v1::FitSummary summary;
  const auto collect = [&](const auto& event) {
    if (event.has_drift()) drift.Add(event.drift());
    if (event.has_residuals()) residuals.Add(event.residuals());
    if (event.has_summary()) summary = event.summary();
  };
  Report report =
      Compute<v1::FitResponse>(*link_, {"Fit", request, encoder, call}, collect, drift, residuals);
  report.drift_names.assign(summary.drift_names().begin(), summary.drift_names().end());
  FitResult result = DecodeFit(summary);
  result.drift = drift.Take();
  result.validation.residuals = residuals.Take();
  result.report = std::move(report);
  return result;
}

}  // namespace hcov::client

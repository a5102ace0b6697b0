#include <algorithm>
#include <cmath>

#include "client/cpp/internal/filter_messages.h"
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

template <typename Terms>
std::vector<FittedTerm> DecodeTerms(const Terms& messages) {
  std::vector<FittedTerm> terms;
  for (const v1::FittedTerm& term : messages) {
    terms.push_back({term.kernel(), term.time_kernel(), term.multiple()});
    const auto order = static_cast<Index>(std::sqrt(term.coregionalization_size()));
    if (order > 0)
      terms.back().coregionalization =
          Matrix(Eigen::Map<const Matrix>(term.coregionalization().data(), order, order));
  }
  return terms;
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
void AddLeaves(Model& model, std::vector<Model*>& leaves) {
  model.multiple = 1;
  if (model.parts.empty()) leaves.push_back(&model);
  for (Model& part : model.parts) AddLeaves(part, leaves);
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
  result.prior_terms = DecodeTerms(summary.prior_terms());
  result.noise_terms = DecodeTerms(summary.noise_terms());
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

template <typename Response>
FitResult ComputeFit(Link& link, const Invocation& invocation) {
  Assembler<Vector> drift;
  Assembler<Matrix> residuals;
  v1::FitSummary summary;
  const auto collect = [&](const auto& event) {
    if (event.has_drift()) drift.Add(event.drift());
    if (event.has_residuals()) residuals.Add(event.residuals());
    if (event.has_summary()) summary = event.summary();
  };
  Report report = Compute<Response>(link, invocation, collect, drift, residuals);
  report.drift_names.assign(summary.drift_names().begin(), summary.drift_names().end());
  FitResult result = DecodeFit(summary);
  result.drift = drift.Take();
  result.validation.residuals = residuals.Take();
  result.report = std::move(report);
  return result;
}

}  // namespace

Model Refitted(Model model, const std::vector<FittedTerm>& terms) {
  std::vector<Model*> leaves;
  AddLeaves(model, leaves);
  const auto extra = std::ssize(terms) - std::ssize(leaves);
  const auto published =
      std::ranges::count_if(leaves, [](const Model* m) { return !m->name.empty(); });
  if (extra < 0 || (extra > 0 && published != 1)) {
    throw Error(ErrorCode::kInvalidArgument, "terms: they do not match the parts of this model");
  }
  auto next = terms.begin();
  for (Model* leaf : leaves) {
    if (!leaf->name.empty()) {
      leaf->fitted.assign(next, next + 1 + extra);
      next += 1 + extra;
      continue;
    }
    leaf->kernel = next->kernel;
    if (leaf->time) leaf->time->kernel = next->time_kernel;
    if (leaf->time && next->coregionalization) leaf->time->covariance = next->coregionalization;
    leaf->multiple = (next++)->multiple;
  }
  return model;
}

FitResult Client::Fit(const Model& model, const Eigen::Ref<const Vector>& observations,
                      const FitOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::FitRequest request;
  encoder.Encode(model, *request.mutable_model());
  EncodeOptions(options, encoder, request);
  const Eigen::Ref<const Matrix> column = observations;
  encoder.EncodeOperand(column, *request.mutable_observations());
  return ComputeFit<v1::FitResponse>(*link_, {"Fit", request, encoder, call});
}

FitResult Client::FitFilter(const Model& model, const FilterSetup& setup,
                            const Eigen::Ref<const Matrix>& series, const Schedule& schedule,
                            const std::vector<std::string>& fixed, const CallOptions& call) const {
  Encoder encoder;
  v1::FitFilterRequest request;
  encoder.Encode(model, *request.mutable_model());
  Encode(setup, encoder, *request.mutable_setup());
  Encode(schedule, encoder, *request.mutable_schedule());
  encoder.EncodeOperand(series, *request.mutable_series());
  for (const std::string& name : fixed) request.add_fixed(CheckedText("fixed", name));
  return ComputeFit<v1::FitFilterResponse>(*link_, {"FitFilter", request, encoder, call});
}

}  // namespace hcov::client

#include "server/rpc/fit.h"

#include <cmath>
#include <limits>

#include "hcov/v1/fit.pb.h"
#include "server/layers/fit.h"
#include "server/layers/ordinary.h"
#include "server/rpc/decode.h"

namespace hcov::server {
namespace {

constexpr int kMostFixed = 256;
constexpr std::size_t kLongestName = 64;
// 95% of a standard normal variable lies within this.
constexpr double kInterval = 1.959963984540054;

std::vector<std::string> DecodeFixed(const v1::FitRequest& request) {
  Require(request.fixed_size() <= kMostFixed, "fixed: {} names; the limit is {}",
          request.fixed_size(), kMostFixed);
  for (const std::string& name : request.fixed()) {
    Require(name.size() <= kLongestName, "fixed: a name of {} bytes; the limit is {}", name.size(),
            kLongestName);
  }
  return {request.fixed().begin(), request.fixed().end()};
}

FitInput DecodeFit(const Inputs& inputs, const v1::FitRequest& request, const ModelInput& model) {
  RequireSpaceOnly(model, "fitting");
  Require(model.field() != nullptr,
          "covariance: an explicit matrix has no parameters to fit; give a kernel and its points");
  Require(request.folds() == 0 || request.folds() >= 2,
          "folds: {}; it must be 2 or more, or 0 to let the server choose", request.folds());
  const ArrayDecoder& arrays = inputs.arrays();
  const v1::Survey& survey = request.survey();
  FitInput input;
  input.at_points = !survey.has_matrix() && !survey.has_rays();
  if (input.at_points) {
    input.survey.rows = model.size();
    input.survey.noise = DecodeNoise(arrays, survey.noise(), model.size(), "observation");
    input.survey.drift = DecodeDrift(arrays, survey.drift(), model);
  } else {
    input.survey = DecodeSurvey(arrays, survey, model);
  }
  input.data = {arrays.Column("observations", request.observations(), input.survey.rows,
                              input.at_points ? "point" : "row of the operator"),
                DecodePriorMean(arrays, request.prior_mean(), model)};
  input.expression = inputs.source().kernel();
  input.fixed = DecodeFixed(request);
  input.folds = request.folds();
  return input;
}

// With nothing validated, every statistic is NaN.
void EncodeValidation(const CrossValidation& validation, v1::CrossValidation& message) {
  Indices validated;
  for (Index i = 0; i < validation.standardized.size(); ++i) {
    if (!std::isnan(validation.standardized[i])) validated.push_back(i);
  }
  const Eigen::ArrayXd errors = validation.residuals(validated);
  const Eigen::ArrayXd scores = validation.standardized(validated);
  const auto count = static_cast<double>(validated.size());
  const double mean = scores.sum() / count;
  message.set_folds(validation.folds);
  message.set_rms_error(std::sqrt(errors.square().sum() / count));
  message.set_mean_absolute_error(errors.abs().sum() / count);
  message.set_standardized_mean(mean);
  message.set_standardized_deviation(std::sqrt((scores - mean).square().sum() / count));
  message.set_coverage(static_cast<double>((scores.abs() <= kInterval).count()) / count);
}

void EncodeFit(const Fitting& fitting, v1::FitSummary& summary) {
  const FitResult& result = *fitting.result;
  summary.set_kernel(result.kernel.ToString());
  summary.set_noise(result.noise);
  summary.set_log_likelihood(result.log_likelihood);
  for (const FittedParameter& parameter : result.parameters) {
    v1::FittedParameter& message = *summary.add_parameters();
    message.set_name(parameter.name);
    message.set_value(parameter.value);
    message.set_standard_error(parameter.standard_error);
    message.set_on_bound(parameter.on_bound);
  }
  summary.set_evaluations(result.evaluations);
  EncodeValidation(result.validation, *summary.mutable_validation());
  for (const std::string& name : fitting.drift_names) summary.add_drift_names(name);
}

Matrix ResidualTable(const CrossValidation& validation, Index rows) {
  Matrix table = Matrix::Constant(rows, 2, std::numeric_limits<double>::quiet_NaN());
  if (validation.residuals.size() == 0) return table;
  table.col(0) = validation.residuals;
  table.col(1) = validation.standardized;
  return table;
}

}  // namespace

void ServeFit(Call& call, const v1::FitRequest& request, const Reply<v1::FitResponse>& reply) {
  Fitting fitting;
  Matrix residuals;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kAlgebraTolerance);
    const FitInput input = DecodeFit(inputs, request, model);
    fitting = ComputeFit(job, model, input);
    residuals = ResidualTable(fitting.result->validation, input.survey.rows);
  });
  reply.SendArray(&v1::FitResponse::mutable_drift, fitting.result->drift);
  reply.SendArrayWithGaps(&v1::FitResponse::mutable_residuals, residuals, /*as_vector=*/false);
  v1::FitResponse response;
  EncodeFit(fitting, *response.mutable_summary());
  reply.Send(response);
  reply.SendReport(report);
}

}  // namespace hcov::server

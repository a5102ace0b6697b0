#include "core/fit/fit.h"

#include "core/kalman/fit.h"
#include "hcov/v1/fit.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/filter_messages.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

constexpr int kMostFixed = 256;
constexpr std::size_t kLongestName = 256;

template <typename Request>
std::vector<std::string> DecodeFixed(const Request& request) {
  RequireIn("fixed", request.fixed_size() <= kMostFixed, "{} names; the limit is {}",
            request.fixed_size(), kMostFixed);
  for (const std::string& name : request.fixed()) {
    RequireIn("fixed", name.size() <= kLongestName, "a name of {} bytes; the limit is {}",
              name.size(), kLongestName);
  }
  return {request.fixed().begin(), request.fixed().end()};
}

void EncodeValidation(const CrossValidation& validation, v1::CrossValidation& message) {
  message.set_folds(validation.folds);
  message.set_rms_error(validation.rms_error);
  message.set_mean_absolute_error(validation.mean_absolute_error);
  message.set_standardized_mean(validation.standardized_mean);
  message.set_standardized_deviation(validation.standardized_deviation);
  message.set_coverage(validation.coverage);
}

void EncodeTerm(const FittedTerm& term, v1::FittedTerm& message) {
  message.set_kernel(term.kernel);
  message.set_time_kernel(term.time_kernel);
  message.set_multiple(term.multiple);
  for (const double value : term.coregionalization.reshaped()) message.add_coregionalization(value);
}

void EncodeFit(const FitResult& result, v1::FitSummary& summary) {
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
  for (const std::string& name : result.drift_names) summary.add_drift_names(name);
  for (const FittedTerm& term : result.prior_terms) EncodeTerm(term, *summary.add_prior_terms());
  for (const FittedTerm& term : result.noise_terms) EncodeTerm(term, *summary.add_noise_terms());
}

template <typename Response>
void SendFit(const Reply<Response>& reply, const FitResult& result, const Report& report) {
  Matrix residuals(result.validation.residuals.size(), 2);
  residuals << result.validation.residuals, result.validation.standardized;
  reply.SendArray(&Response::mutable_drift, result.drift);
  reply.SendArray(&Response::mutable_residuals, residuals, /*as_vector=*/false);
  Response response;
  EncodeFit(result, *response.mutable_summary());
  reply.Send(response);
  reply.SendReport(report);
}

}  // namespace

void Serve(Call& call, const v1::FitRequest& request, const Reply<v1::FitResponse>& reply) {
  std::optional<FitResult> fitted;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const Prior prior = inputs.Model();
    fitted = Fit(job, prior, DecodeSurvey(arrays, request.survey()),
                 {arrays.Dense("observations", request.observations()),
                  DecodePriorMean(arrays, request.prior_mean())},
                 {DecodeFixed(request), request.folds()});
  });
  SendFit(reply, fitted.value(), report);
}

void Serve(Call& call, const v1::FitFilterRequest& request,
           const Reply<v1::FitFilterResponse>& reply) {
  std::optional<FitResult> fitted;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    fitted = FitFilter(job, inputs.Model(), DecodeSetup(arrays, request.setup()),
                       DecodeSeries(arrays, request.series(), {}, request.schedule()),
                       DecodeFixed(request));
  });
  SendFit(reply, fitted.value(), report);
}

}  // namespace hcov::server

#include "core/fit/fit.h"

#include <cmath>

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

struct FinishedFit {
  v1::FitSummary summary;
  Vector drift;
  Matrix residuals;
  Report report;

  std::size_t bytes() const {
    return summary.SpaceUsedLong() + BytesOf(drift) + BytesOf(residuals);
  }
};

// `fit` comes after all decoding, which finds the published models that the key depends on.
Cached<FinishedFit> GetFit(Job& job, const Key& key, const Prior& prior,
                           const std::function<FitResult()>& fit) {
  bool is_new = false;
  const EntryInfo info = {.kind = "fit", .description = "a finished fit", .unknowns = prior.size()};
  Cached<FinishedFit> entry = job.Get<FinishedFit>(key, info, [&] {
    const FitResult result = fit();
    FinishedFit finished = {
        {}, result.drift, Matrix(result.validation.residuals.size(), 2), job.report()};
    finished.residuals << result.validation.residuals, result.validation.standardized;
    EncodeFit(result, finished.summary);
    is_new = true;
    return Hold(Share(std::move(finished)));
  });
  if (is_new) return entry;
  const Report& report = entry->report;
  job.Conclude(report.method, report.bytes, report.error_estimate, HUGE_VAL);
  job.SetWarnings(report.warnings);
  return entry;
}

template <typename Response>
void SendFit(const Reply<Response>& reply, const FinishedFit& fit, Report report) {
  reply.SendArray(&Response::mutable_drift, fit.drift);
  reply.SendArray(&Response::mutable_residuals, fit.residuals, /*as_vector=*/false);
  Response response;
  *response.mutable_summary() = fit.summary;
  reply.Send(response);
  // The search is computing, though it ends in an entry.
  if (report.cache != CacheOutcome::kMemory) report = fit.report;
  reply.SendReport(report);
}

}  // namespace

void Serve(Call& call, const v1::FitRequest& request, const Reply<v1::FitResponse>& reply) {
  Cached<FinishedFit> fitted;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const Prior prior = inputs.Model();
    const Survey survey = DecodeSurvey(arrays, request.survey());
    const Data data = {arrays.Dense("observations", request.observations()),
                       DecodePriorMean(arrays, request.prior_mean())};
    fitted = GetFit(job, inputs.KeyOf(request), prior, [&] {
      return Fit(job, prior, survey, data, {DecodeFixed(request), request.folds()});
    });
  });
  SendFit(reply, *fitted.value, report);
}

void Serve(Call& call, const v1::FitFilterRequest& request,
           const Reply<v1::FitFilterResponse>& reply) {
  Cached<FinishedFit> fitted;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const Prior prior = inputs.Model();
    const FilterSetup setup = DecodeSetup(arrays, request.setup());
    const Series series = DecodeSeries(arrays, request.series(), {}, request.schedule());
    fitted = GetFit(job, inputs.KeyOf(request), prior,
                    [&] { return FitFilter(job, prior, setup, series, DecodeFixed(request)); });
  });
  SendFit(reply, *fitted.value, report);
}

}  // namespace hcov::server

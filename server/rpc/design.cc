#include "core/design/design.h"

#include "hcov/v1/design.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

constexpr int kMostCandidates = 10000;
constexpr std::size_t kLongestLabel = 64;

Design DecodeDesign(const ArrayDecoder& arrays, const v1::ScoreSurveysRequest& request) {
  const int count = request.candidates_size();
  RequireIn("candidates", count >= 1 && count <= kMostCandidates,
            "{} of them; there must be from 1 to {}", count, kMostCandidates);
  Design design = {.truth = arrays.DenseIf(request.has_truth(), "truth", request.truth()),
                   .prior_mean = DecodePriorMean(arrays, request.prior_mean()),
                   .first_number = Index{1} + request.candidates_before(),
                   .labels = {request.labels().begin(), request.labels().end()}};
  for (const std::string& label : design.labels) {
    RequireIn("labels", label.size() <= kLongestLabel, "one of {} bytes; the limit is {}",
              label.size(), kLongestLabel);
  }
  for (int i = 0; i < count; ++i) {
    const v1::Survey& survey = request.candidates(i);
    design.For(i, [&] { design.candidates.push_back(DecodeSurvey(arrays, survey)); });
  }
  return design;
}

}  // namespace

void Serve(Call& call, const v1::ScoreSurveysRequest& request,
           const Reply<v1::ScoreSurveysResponse>& reply) {
  using Response = v1::ScoreSurveysResponse;
  Vector scores;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const Prior prior = inputs.Model();
    scores = ScoreSurveys(job, prior, DecodeDesign(inputs.arrays(), request));
  });
  reply.SendArray(&Response::mutable_scores, scores);
  reply.SendReport(report);
}

}  // namespace hcov::server

#include "server/rpc/design.h"

#include "hcov/v1/design.pb.h"
#include "server/layers/design.h"
#include "server/rpc/decode.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

constexpr int kMostCandidates = 10000;

// Each has a decoder of its own, so that an error names it and lists few enough digests for a
// status to hold. The inputs keep their uploads alive.
std::vector<SurveyInput> DecodeCandidates(const Call& call, const v1::ScoreSurveysRequest& request,
                                          const ModelInput& model, const Context& context) {
  const int count = request.candidates_size();
  Require(count >= 1 && count <= kMostCandidates,
          "candidates: {} of them; there must be from 1 to {}", count, kMostCandidates);
  const ArrayDecoder::Finder find = [&](std::string_view field, const std::string& digest) {
    return call.state.uploads.Find(call.user, field, digest, context);
  };
  std::vector<SurveyInput> candidates;
  for (int i = 0; i < count; ++i) {
    const v1::Survey& survey = request.candidates(i);
    NamingCandidate(
        i, [&] { candidates.push_back(DecodeSurvey(ArrayDecoder(find, survey), survey, model)); });
  }
  return candidates;
}

}  // namespace

void ServeScoreSurveys(Call& call, const v1::ScoreSurveysRequest& request,
                       const Reply<v1::ScoreSurveysResponse>& reply) {
  Vector scores;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    DesignInput design;
    design.candidates = DecodeCandidates(call, request, model, job.context());
    if (request.has_truth()) {
      design.truth =
          inputs.arrays().Column("truth", request.truth(), model.size(), UnknownUnit(model));
    }
    design.prior_mean = DecodePriorMean(inputs.arrays(), request.prior_mean(), model);
    scores = ComputeScores(job, model, design);
  });
  reply.SendArrayWithGaps(&v1::ScoreSurveysResponse::mutable_scores, scores);
  reply.SendReport(report);
}

}  // namespace hcov::server

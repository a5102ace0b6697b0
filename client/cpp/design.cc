#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/design.pb.h"

namespace hcov::client {
namespace {

// Candidates are used once, so up to this size they go in the request: that spares a call for
// each array, and keeps them out of the server's cache and store.
constexpr std::size_t kMostInlineBytes = 64 << 20;

template <typename Message>
void Inline(const Encoder& source, Message& array) {
  if (array.digest().empty()) return;
  array.mutable_data()->assign(source.uploads().at(array.digest()).bytes);
  array.clear_digest();
}

void InlineSparse(const Encoder& source, v1::SparseMatrix& sparse) {
  Inline(source, *sparse.mutable_row_offsets());
  Inline(source, *sparse.mutable_column_indices());
  Inline(source, *sparse.mutable_values());
}

void InlineMeasurement(const Encoder& source, v1::Survey& message) {
  if (message.has_rays()) {
    Inline(source, *message.mutable_rays());
  } else if (message.matrix().has_dense()) {
    Inline(source, *message.mutable_matrix()->mutable_dense());
  } else if (message.matrix().has_sparse()) {
    InlineSparse(source, *message.mutable_matrix()->mutable_sparse());
  } else if (message.matrix().has_pieces()) {
    for (v1::SparseMatrix& piece : *message.mutable_matrix()->mutable_pieces()->mutable_pieces()) {
      InlineSparse(source, piece);
    }
  }
}

// `room` is what may still go inline. Noise and drift, which candidates often share, travel as in
// any survey.
void EncodeCandidate(const Survey& candidate, Encoder& encoder, std::size_t& room,
                     v1::Survey& message) {
  Encoder trial;
  v1::Survey measurement;
  trial.Encode(candidate.measurement, measurement);
  std::size_t bytes = 0;
  for (const auto& [digest, upload] : trial.uploads()) bytes += upload.bytes.size();
  if (bytes > room) {
    encoder.Encode(candidate, message);
    return;
  }
  room -= bytes;
  InlineMeasurement(trial, measurement);
  encoder.Encode(Survey{.noise = candidate.noise, .drift = candidate.drift}, message);
  message.clear_matrix();
  message.MergeFrom(measurement);
}

}  // namespace

ScoreResult Client::ScoreSurveys(const Model& model, const std::vector<Survey>& candidates,
                                 const ScoreOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::ScoreSurveysRequest request;
  encoder.Encode(model, *request.mutable_model());
  std::size_t room = kMostInlineBytes;
  for (const Survey& candidate : candidates) {
    EncodeCandidate(candidate, encoder, room, *request.add_candidates());
  }
  if (options.truth) encoder.Encode(options.truth, *request.mutable_truth());
  encoder.Encode(options.prior_mean, *request.mutable_prior_mean());

  for (const std::string& label : options.labels) request.add_labels(label);

  Assembler<Vector> scores;
  const auto collect = [&](const auto& event) {
    if (event.has_scores()) scores.Add(event.scores());
  };
  Report report = Compute<v1::ScoreSurveysResponse>(
      *link_, {"ScoreSurveys", request, encoder, call}, collect, scores);
  return {scores.Take(), std::move(report)};
}

}  // namespace hcov::client

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <map>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/noise_options.h"
#include "client/cli/outputs.h"
#include "client/cli/survey_options.h"
#include "hcov/detail/client/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov design --grid 0:30:237,1620:1680:217 --kernel 'linear(length=90)' \
    --rays arrays.csv:1-4 --candidate arrays.csv:array --noise 1e-5 --out out
  hcov design --points cells.csv:x,y --kernel 'matern(nu=1.5,length=300)' \
    --operator H.mtx --candidate layouts.txt --noise-sd 0.5 --truth plume.npy --out out)";

constexpr Index kShownCandidates = 5;

/// In ascending order of their labels.
struct Candidates {
  std::vector<double> labels;
  std::vector<client::Survey> surveys;
};

SparseMatrix SparseRows(const SparseMatrix& all, const Indices& rows) {
  SparseMatrix part(std::ssize(rows), all.cols());
  for (Index i = 0; i < part.rows(); ++i) {
    part.startVec(i);
    for (SparseMatrix::InnerIterator entry(all, rows[i]); entry; ++entry) {
      part.insertBack(i, entry.col()) = entry.value();
    }
  }
  part.finalize();
  return part;
}

client::Array DenseRows(const client::Array& all, const Indices& rows) {
  return Matrix(all.values()(rows, Eigen::all));
}

Measured RowsOf(Measured all, const Indices& rows) {
  for (client::PartMeasurement& piece : all.pieces) {
    if (auto* rays = std::get_if<client::Rays>(&piece.measurement)) {
      rays->endpoints = DenseRows(rays->endpoints, rows);
    } else if (auto* sparse = std::get_if<client::SparseArray>(&piece.measurement)) {
      *sparse = SparseRows(sparse->values(), rows);
    } else {
      piece.measurement = DenseRows(std::get<client::Array>(piece.measurement), rows);
    }
  }
  return all;
}

// NOLINTNEXTLINE(misc-no-recursion): a sum has plain terms.
client::Model RowsOf(client::Model all, const Indices& rows) {
  for (client::Model& term : all.parts) term = RowsOf(term, rows);
  if (all.points) all.points = DenseRows(all.points, rows);
  if (all.covariance) all.covariance = Matrix(all.covariance.values()(rows, rows));
  if (all.sparse_covariance) {
    all.sparse_covariance =
        SparseRows(SparseRows(all.sparse_covariance.values(), rows).transpose(), rows);
  }
  return all;
}

client::Noise RowsOf(const client::Noise& all, const Indices& rows) {
  if (const auto* diagonal = std::get_if<client::DiagonalNoise>(&all)) {
    return client::DiagonalNoise{DenseRows(diagonal->variances, rows)};
  }
  if (const auto* full = std::get_if<client::FullNoise>(&all)) {
    return client::FullNoise{Matrix(full->covariance.values()(rows, rows))};
  }
  if (const auto* model = std::get_if<client::Model>(&all)) return RowsOf(*model, rows);
  return all;
}

Candidates ReadCandidates(Inputs& inputs, const Prior& prior) {
  const Measured measurement = ReadMeasured(inputs, prior);
  const Count& count = measurement.rows;
  const Vector labels = inputs.Column("--candidate", count);
  const client::Noise noise =
      ReadNoise(inputs, count, {.places = measurement.times, .lonlat = prior.geometry.lonlat});
  const client::Drift drift = ReadDrift(inputs, prior);

  std::map<double, Indices> rows_by_label;
  for (Index row = 0; row < count.size; ++row) rows_by_label[labels[row]].push_back(row);
  Candidates candidates;
  for (const auto& [label, rows] : rows_by_label) {
    candidates.labels.push_back(label);
    candidates.surveys.push_back(
        {RowsOf(measurement, rows).Operator(), RowsOf(noise, rows), drift});
  }
  return candidates;
}

client::ScoreResult Score(const Arguments& arguments, const Connection& service, const Prior& prior,
                          const Candidates& candidates, client::ScoreOptions options) {
  for (const double label : candidates.labels) options.labels.push_back(fmt::format("{}", label));
  return service->ScoreSurveys(prior.model, candidates.surveys, options,
                               Calling(arguments).options());
}

/// `table` has the label and the score of each candidate that has one.
void SummarizeBest(Outputs& outputs, const Matrix& table) {
  Indices ranking = AllIndices(table.rows());
  std::ranges::sort(ranking, {}, [&](Index i) { return std::pair(table(i, 1), i); });
  if (ranking.empty()) outputs.Summarize("best", "none has a score");
  for (Index rank = 0; rank < std::min(kShownCandidates, table.rows()); ++rank) {
    const Index i = ranking[rank];
    outputs.Summarize(rank == 0 ? "best" : "",
                      fmt::format("candidate {}: {:.6g}", table(i, 0), table(i, 1)));
  }
}

void WriteScores(Outputs& outputs, const std::vector<double>& labels, const Vector& scores,
                 const std::string& measure) {
  Matrix table(scores.size(), 2);
  table << Eigen::Map<const Vector>(labels.data(), std::ssize(labels)), scores;
  outputs.Write("scores", table, {"candidate", "score"});
  Indices rows = AllIndices(scores.size());
  std::erase_if(rows, [&](Index i) { return std::isnan(scores[i]); });
  const Matrix scored = table(rows, Eigen::all);
  SummarizeBest(outputs, scored);
  if (rows.empty()) return;
  outputs.Plot("scores", scored.col(1), {.points = Matrix(scored.col(0))},
               "The " + measure + " of candidate x");
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  const Candidates candidates = ReadCandidates(inputs, prior);
  client::ScoreOptions options = {.prior_mean = ReadPriorMean(inputs, prior)};
  if (arguments.Has("--truth")) options.truth = inputs.Column("--truth", prior.unknowns);

  const client::ScoreResult result = Score(arguments, service, prior, candidates, options);

  const Index count = result.scores.size();
  const char* measure = options.truth ? "relative error" : "mean posterior variance";
  outputs.Summarize("design", fmt::format("{} unknowns, {} candidate{}, by {}", prior.unknowns.size,
                                          count, count == 1 ? "" : "s", measure));
  WriteScores(outputs, candidates.labels, result.scores, measure);
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command DesignCommand() {
  OptionGroup survey = SurveyOptions();
  std::erase_if(survey.options, [](const Option& option) { return option.name == "--obs"; });
  const OptionGroup own = {
      "Design",
      {{"--candidate", "T", "For each ray or row of H, the number of its candidate", true},
       {"--truth", "T", "Score by the error in this field, not by mean posterior variance"}}};
  return {"design",
          "Score candidate surveys against one prior",
          {ModelOptions(), survey, own, CommonOptions(), RunOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli

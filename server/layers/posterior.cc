#include "server/layers/posterior.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/inference/serialize.h"

namespace hcov::server {
namespace {

// Every decade meets this operator tolerance.
constexpr double kLoosest = 1;

// The rows of H, once it is known that a system of that order fits in memory.
Index CheckedRows(const Job& job, const ModelInput& model, const SurveyInput& survey) {
  job.cache().RequireFits(DescribeSystem(survey.rows, model.size()) +
                              " by the direct solver, which only a variance needs,",
                          SystemBytes(survey.rows, model.size()));
  return survey.rows;
}

// H Q Hᵀ serves only with an operator that has the same error as the one it came from, which may
// since have been dropped and rebuilt. The measured error tells one operator from another.
void WriteSignature(const Covariance& covariance, Writer& writer) {
  writer.Write(covariance.accuracy().relative);
}

bool MatchesSignature(const Covariance& covariance, Reader& reader) {
  const auto saved = reader.Read<double>();
  return std::abs(covariance.accuracy().relative - saved) <= 1e-4 * saved + 1e-15;
}

void SaveSigned(const Projection& projection, Writer& writer) {
  WriteSignature(projection.prior(), writer);
  SaveProjection(projection, writer);
}

void SaveSigned(const Posterior& posterior, Writer& writer) {
  WriteSignature(posterior.projection().prior(), writer);
  SavePosterior(posterior, writer);
}

void SaveVariance(const PosteriorVariance& variance, Writer& writer) {
  writer.WriteMatrix(variance.variance);
  writer.Write(variance.error_estimate);
  writer.Write(variance.error_of_prior);
}

std::shared_ptr<const PosteriorVariance> LoadVariance(Reader& reader) {
  return MakeCached(PosteriorVariance{reader.ReadMatrix<Vector>(), reader.Read<double>(),
                                      reader.Read<double>()})
      .value;
}

}  // namespace

// Four matrices of the order of the observations, and a block of vectors of unknowns.
double SystemBytes(Index observations, Index unknowns) {
  const auto rows = static_cast<double>(observations);
  return 8 * (4 * rows * rows + 32 * static_cast<double>(unknowns));
}

// A space-time prior projects without products with whole vectors.
double ProjectingBytes(const Job& job, const ModelInput& model, const Covariance& covariance,
                       Index rows) {
  return covariance.WorkspaceBytes(model.factors() ? std::min<Index>(rows, 4) : rows,
                                   job.context().memory_limit);
}

bool PosteriorLayers::FitInMemory(const Job& job, const ModelInput& model,
                                  const SurveyInput& survey) {
  return job.Fits(SystemBytes(survey.rows, model.size()));
}

PosteriorLayers::PosteriorLayers(Job& job, const ModelInput& model, const SurveyInput& survey,
                                 Indices present)
    : job_(job),
      prior_(job, model, CheckedRows(job, model, survey)),
      survey_(job, prior_, survey),
      present_(std::move(present)),
      projection_key_(MakeKey("measured prior", prior_.key(), survey_.measurement_key())),
      key_(MakeKey("inversion", prior_.key(), survey_.KeyWith(present_))) {}

std::optional<double> PosteriorLayers::TightestCached(std::string_view kind, const Key& key,
                                                      double tolerance) const {
  const std::vector<double> decades = prior_.Decades(tolerance);
  for (const Job::Place place : {Job::Place::kMemory, Job::Place::kDisk}) {
    for (auto decade = decades.rbegin(); decade != decades.rend(); ++decade) {
      if (job_.Has(MakeKey(kind, key, *decade), place)) return *decade;
    }
  }
  return std::nullopt;
}

double PosteriorLayers::FirstTolerance() const {
  const auto decade = TightestCached("posterior", key_, kLoosest);
  return decade && !prior_.is_exact() ? *decade : survey_.GuessOperatorTolerance();
}

double PosteriorLayers::ChooseDecade(double tolerance) const {
  if (const auto decade = TightestCached("posterior", key_, tolerance)) return *decade;
  if (const auto decade = TightestCached("projection", projection_key_, tolerance)) return *decade;
  return prior_.ChooseDecade(tolerance);
}

EntryInfo PosteriorLayers::Describe(std::string kind, double decade) const {
  return prior_.Describe(std::move(kind), fmt::format("{} observations", survey_.rows()), decade);
}

Cached<Projection> PosteriorLayers::GetProjection(double decade) const {
  const Key key = MakeKey("projection", projection_key_, decade);
  return job_.Get<Projection>(key, Describe("projection", decade), [&] {
    const Cached<SparseMatrix> measurement = survey_.GetMeasurement();
    const Cached<Covariance> covariance = prior_.GetCovariance(decade);
    const auto build = [&] {
      return std::make_shared<const Projection>(covariance.value, measurement.value,
                                                job_.context());
    };
    const auto load = [&](Reader& reader) {
      return MatchesSignature(*covariance.value, reader)
                 ? LoadProjection(reader, covariance.value, measurement.value)
                 : nullptr;
    };
    const auto projection = job_.LoadOrBuild<Projection>(
        key,
        {.what = DescribeSystem(survey_.rows(), covariance->size()),
         .build_bytes = SystemBytes(survey_.rows(), covariance->size()) +
                        2 * static_cast<double>(measurement.bytes) +
                        ProjectingBytes(job_, prior_.model(), *covariance.value, survey_.rows()),
         .build = build,
         .load = load,
         .save = SaveSigned});
    return Cached<Projection>{projection, projection->bytes(),
                              covariance.total_bytes() + measurement.total_bytes()};
  });
}

void PosteriorLayers::MarkProjectionUsed(double decade) const {
  prior_.MarkUsed(decade);
  job_.MarkUsed(MakeKey("projection", projection_key_, decade));
}

Cached<Posterior> PosteriorLayers::GetPosterior(double decade) const {
  MarkProjectionUsed(decade);
  const Key key = MakeKey("posterior", key_, decade);
  return job_.Get<Posterior>(key, Describe("posterior", decade), [&] {
    // These come first so that bad input is refused before the costly part.
    const Cached<Noise> noise = survey_.GetNoise();
    Drift drift = survey_.MakeDrift();
    const Cached<Projection> projection = GetProjection(decade);
    const auto build = [&] {
      return std::make_shared<const Posterior>(projection.value, *noise.value, std::move(drift),
                                               present_, job_.context());
    };
    const auto load = [&](Reader& reader) {
      return MatchesSignature(projection->prior(), reader)
                 ? LoadPosterior(reader, projection.value, *noise.value, drift, present_,
                                 job_.context())
                 : nullptr;
    };
    const double bytes = SystemBytes(survey_.rows() + drift.terms(), prior_.model().size() / 3) +
                         ProjectingBytes(job_, prior_.model(), projection->prior(), 2);
    const auto posterior = job_.LoadOrBuild<Posterior>(
        key, {.what = DescribeSystem(survey_.rows(), prior_.model().size()),
              .build_bytes = bytes,
              .load_bytes = bytes,
              .build = build,
              .load = load,
              .save = SaveSigned});
    return Cached<Posterior>{posterior, posterior->bytes(), projection.total_bytes()};
  });
}

double PosteriorLayers::GetSignalDegreesOfFreedom(const Posterior& posterior, double decade) const {
  const auto compute = [&] {
    const auto room = job_.Reserve(DescribeSystem(survey_.rows(), prior_.model().size()),
                                   SystemBytes(survey_.rows(), 0) / 4);
    return MakeCached(posterior.SignalDegreesOfFreedom(job_.context()));
  };
  return *job_.Derive<double>(MakeKey("signal degrees of freedom", key_, decade), compute).value;
}

Cached<PosteriorVariance> PosteriorLayers::GetVariance(const Posterior& posterior,
                                                       double decade) const {
  for (const Job::Place place : {Job::Place::kMemory, Job::Place::kDisk}) {
    for (const double other : prior_.Decades(kLoosest)) {
      if (!job_.Has(MakeKey("variance", key_, other), place)) continue;
      auto cached = GetVarianceIn(other, nullptr);
      if (cached && cached->error_estimate <= prior_.model().tolerance) return cached;
    }
  }
  return GetVarianceIn(decade, &posterior);
}

Cached<PosteriorVariance> PosteriorLayers::GetVarianceIn(double decade,
                                                         const Posterior* posterior) const {
  const Key key = MakeKey("variance", key_, decade);
  return job_.Get<PosteriorVariance>(key, Describe("variance", decade), [&] {
    const Index size = prior_.model().size();
    Recipe<PosteriorVariance> recipe = {
        .what = DescribeSystem(survey_.rows(), size), .load = LoadVariance, .save = SaveVariance};
    if (posterior != nullptr) {
      recipe.build_bytes =
          SystemBytes(survey_.rows(), size) / 2 +
          ProjectingBytes(job_, prior_.model(), posterior->projection().prior(), survey_.rows());
      recipe.build = [&] {
        return MakeCached(posterior->Variance(job_.context(), prior_.model().tolerance)).value;
      };
    }
    const auto variance = job_.LoadOrBuild(key, recipe);
    return Cached<PosteriorVariance>{variance, variance ? BytesOf(variance->variance) : 0};
  });
}

}  // namespace hcov::server

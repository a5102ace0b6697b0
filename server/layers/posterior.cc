#include "server/layers/posterior.h"

namespace hcov::server {
namespace {

// Every decade meets this operator tolerance.
constexpr double kLoosest = 1;

// Four matrices of the order of the observations, and a block of vectors of unknowns.
double SystemBytes(Index observations, Index unknowns) {
  const auto rows = static_cast<double>(observations);
  return 8 * (4 * rows * rows + 32 * static_cast<double>(unknowns));
}

// The rows of H, once it is known that a system of that order fits in memory.
Index CheckedRows(const Job& job, const ModelInput& model, const SurveyInput& survey) {
  job.cache().RequireFits(DescribeSystem(survey.rows, model.size()) +
                              " by the direct solver, which only a variance needs,",
                          SystemBytes(survey.rows, model.size()));
  return survey.rows;
}

}  // namespace

bool PosteriorLayers::FitInMemory(const Job& job, const ModelInput& model,
                                  const SurveyInput& survey) {
  return Fits(job, SystemBytes(survey.rows, model.size()));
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
  for (auto decade = decades.rbegin(); decade != decades.rend(); ++decade) {
    if (job_.cache().Find(MakeKey(kind, key, *decade))) return *decade;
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

Cached<Projection> PosteriorLayers::GetProjection(double decade) const {
  return job_.Build<Projection>(MakeKey("projection", projection_key_, decade), [&] {
    const Cached<SparseMatrix> measurement = survey_.GetMeasurement();
    const Cached<Covariance> covariance = prior_.GetCovariance(decade);
    const auto room = job_.cache().Reserve(DescribeSystem(survey_.rows(), covariance->size()),
                                           SystemBytes(survey_.rows(), covariance->size()) +
                                               2 * static_cast<double>(measurement.bytes));
    const auto projection =
        std::make_shared<const Projection>(covariance.value, measurement.value, job_.context());
    return Cached<Projection>{projection, projection->bytes(),
                              covariance.total_bytes() + measurement.total_bytes()};
  });
}

Cached<Posterior> PosteriorLayers::GetPosterior(double decade) const {
  return job_.Build<Posterior>(MakeKey("posterior", key_, decade), [&] {
    // These come first so that bad input is refused before the costly part.
    const Cached<Noise> noise = survey_.GetNoise();
    Drift drift = survey_.MakeDrift();
    const Cached<Projection> projection = GetProjection(decade);
    const auto room = job_.cache().Reserve(DescribeSystem(survey_.rows(), prior_.model().size()),
                                           SystemBytes(survey_.rows() + drift.terms(), 0));
    const auto posterior = std::make_shared<const Posterior>(
        projection.value, *noise.value, std::move(drift), present_, job_.context());
    return Cached<Posterior>{posterior, posterior->bytes(), projection.total_bytes()};
  });
}

Cached<PosteriorVariance> PosteriorLayers::GetVariance(const Posterior& posterior,
                                                       double decade) const {
  for (const double other : prior_.Decades(kLoosest)) {
    auto cached = job_.cache().Find(MakeKey("variance", key_, other)).As<PosteriorVariance>();
    if (cached && cached->error_estimate <= prior_.model().tolerance) return cached;
  }
  return job_.Build<PosteriorVariance>(MakeKey("variance", key_, decade), [&] {
    const Index size = prior_.model().size();
    const auto room = job_.cache().Reserve(DescribeSystem(survey_.rows(), size),
                                           SystemBytes(survey_.rows(), size) / 2);
    PosteriorVariance variance = posterior.Variance(job_.context());
    const std::size_t bytes = BytesOf(variance.variance);
    return MakeCached(std::move(variance), bytes);
  });
}

}  // namespace hcov::server

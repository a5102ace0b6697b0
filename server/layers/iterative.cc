#include "server/layers/iterative.h"

#include "core/inference/serialize.h"

namespace hcov::server {
namespace {

constexpr Index kLeastRank = 32;
constexpr double kMostBytes = 0x1p31;

// The preconditioner leaves room for H, the operator and other requests.
Index AffordableRank(const Job& job, Index rows, Index unknowns) {
  Index rank = IterativePosterior::UsefulRank(rows);
  for (; rank > kLeastRank; rank = rank * 3 / 4) {
    const double bytes = IterativePosterior::PeakBytes(rows, 0, rank);
    if (bytes <= kMostBytes && job.Fits(3 * bytes)) break;
  }
  job.cache().RequireFits(DescribeSystem(rows, unknowns),
                          IterativePosterior::PeakBytes(rows, unknowns, rank));
  return rank;
}

}  // namespace

IterativeLayers::IterativeLayers(Job& job, const ModelInput& model, const SurveyInput& survey,
                                 Indices present)
    : job_(job),
      most_rank_(AffordableRank(job, survey.rows, model.size())),
      prior_(job, model, 0),
      survey_(job, prior_, survey),
      present_(std::move(present)) {}

Cached<IterativePosterior> IterativeLayers::GetPosterior(double decade) const {
  const Key key = MakeKey("iterative posterior", prior_.matrix_key(), survey_.KeyWith(present_));
  const EntryInfo info =
      prior_.Describe("preconditioner", fmt::format("{} observations", survey_.rows()), 0);
  return job_.Get<IterativePosterior>(key, info, [&] {
    const Cached<Noise> noise = survey_.GetNoise();
    Drift drift = survey_.MakeDrift();
    const Cached<SparseMatrix> measurement = survey_.GetMeasurement();
    const Cached<Covariance> covariance = prior_.GetCovariance(decade);
    const auto build = [&] {
      return std::make_shared<const IterativePosterior>(covariance->exact(), measurement.value,
                                                        *noise.value, std::move(drift), present_,
                                                        most_rank_, job_.context());
    };
    const auto load = [&](Reader& reader) {
      return LoadIterativePosterior(reader, measurement.value, *noise.value, drift, present_);
    };
    const auto posterior = job_.LoadOrBuild<IterativePosterior>(
        key, {.what = DescribeSystem(survey_.rows(), covariance->size()),
              .build_bytes = IterativePosterior::PeakBytes(survey_.rows(), covariance->size(),
                                                           most_rank_ + 3 * drift.terms()),
              .build = build,
              .load = load,
              .save = SaveIterativePosterior});
    return Cached<IterativePosterior>{posterior, posterior->bytes(), measurement.total_bytes()};
  });
}

}  // namespace hcov::server

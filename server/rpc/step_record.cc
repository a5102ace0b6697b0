#include "server/rpc/step_record.h"

#include <cmath>
#include <utility>

namespace hcov::server {
namespace {

constexpr std::uint32_t kVersion = 1;

// Its one row becomes the last of so many.
void Lengthen(Index steps, Matrix& last) {
  Matrix all = Matrix::Constant(steps, last.cols(), std::nan(""));
  all.bottomRows(1) = last;
  last = std::move(all);
}

}  // namespace

StepRecord::StepRecord(const FilterEstimate& estimate, std::string of_totals)
    : times(estimate.times),
      innovations(estimate.innovations),
      totals(estimate.totals),
      total_variances(estimate.total_variances),
      aggregates(std::move(of_totals)) {}

StepRecord::StepRecord(Reader& reader) {
  if (reader.remaining() == 0) return;
  RequireIntact(reader.Read<std::uint32_t>() == kVersion, "the version of a filter's last steps");
  times = reader.ReadMatrix<Vector>();
  for (Matrix* matrix : {&innovations, &totals, &total_variances})
    *matrix = reader.ReadMatrix<Matrix>();
  const auto name = reader.ReadValues<std::vector<char>>();
  aggregates.assign(name.begin(), name.end());
}

void StepRecord::Save(Writer& writer) const {
  if (innovations.size() == 0 && totals.size() == 0) return;
  writer.Write(kVersion);
  writer.WriteMatrix(times);
  for (const Matrix* matrix : {&innovations, &totals, &total_variances})
    writer.WriteMatrix(*matrix);
  writer.WriteValues(aggregates);
}

void StepRecord::Recall(Index steps, Index observations, const std::string& asked_aggregates,
                        const FilterOutputs& outputs, FilterEstimate& estimate,
                        Resources& resources) const {
  const auto warn = [&](std::string_view field) {
    resources.Warn(
        fmt::format("{}: these steps were taken by an earlier request that did not ask for them, "
                    "so they are NaN",
                    field));
  };
  if (times.size() == steps) {
    estimate.times = times;
  } else {
    Matrix last = estimate.times;
    Lengthen(steps, last);
    estimate.times = last;
  }
  if (outputs.innovations) {
    const bool is_kept = innovations.rows() == steps;
    estimate.innovations =
        is_kept ? innovations : Matrix::Constant(steps, observations, std::nan(""));
    if (!is_kept) warn("innovations");
  }
  if (!outputs.aggregates || steps == 1) return;
  if (asked_aggregates == aggregates && totals.rows() == steps) {
    estimate.totals = totals;
    estimate.total_variances = total_variances;
    return;
  }
  Lengthen(steps, estimate.totals);
  Lengthen(steps, estimate.total_variances);
  warn("aggregates before the last step");
}

}  // namespace hcov::server

#include "client/cli/timing.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "client/formats/date.h"
#include "client/formats/entries.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kTimes = "--obs-times";

Vector ReadObservationTimes(Inputs& inputs) {
  const Matrix table = inputs.Dense(kTimes);
  if (table.cols() == 1) return table;
  if (table.cols() != 2) {
    inputs.RefuseShape(kTimes, table.rows(), table.cols(),
                       "it must have one column of times, or two with yymmdd and hhmmss");
  }
  Vector times(table.rows());
  for (Index row = 0; row < times.size(); ++row) {
    const std::optional<double> days = DaysOfStamp(table(row, 0), table(row, 1));
    Require(days.has_value(), "{}: {} {} in row {}; two columns must be yymmdd and hhmmss", kTimes,
            table(row, 0), table(row, 1), row + 1);
    times[row] = days.value_or(0);
  }
  return times;
}

Vector Averaged(const Vector& values, const Vector& times, const Vector& starts) {
  constexpr double kSlack = 0.1 / 86400;  // Days hold whole seconds only nearly.
  Indices order = AllIndices(starts.size());
  std::ranges::sort(order, {}, [&](Index i) { return starts[i]; });
  const Vector sorted = starts(order);
  const Index gaps = sorted.size() - 1;
  const double length = (sorted.tail(gaps) - sorted.head(gaps)).minCoeff();
  Require(length > kSlack, "{}: two footprints have the same time; give each tower a [[survey]]",
          kTimes);
  Vector sums = Vector::Zero(starts.size());
  Vector counts = sums;
  for (Index i = 0; i < values.size(); ++i) {
    const double time = times[i] + kSlack;
    const Index place = std::upper_bound(sorted.begin(), sorted.end(), time) - sorted.begin() - 1;
    if (std::isnan(values[i]) || place < 0 || time >= sorted[place] + length) continue;
    sums[order[place]] += values[i];
    counts[order[place]] += 1;
  }
  Require(counts.sum() > 0, "{}: no observation lies at the time of a footprint", kTimes);
  return (counts.array() > 0)
      .select(sums.cwiseQuotient(counts), std::numeric_limits<double>::quiet_NaN());
}

}  // namespace

Vector ReadValues(Inputs& inputs, Measured& measured) {
  Require(inputs.arguments().Has("--obs"), "--obs is required");
  if (inputs.arguments().Has(kTimes)) {
    const Vector times = ReadObservationTimes(inputs);
    if (measured.times.size() > 1) {
      const Vector values =
          inputs.Column("--obs", {times.size(), "rows of --obs-times"}, /*allow_missing=*/true);
      return Averaged(values, times, measured.times);
    }
    Require(times.size() == measured.rows.size,
            "{}: {} times; there must be one for each of the {} {}", kTimes, times.size(),
            measured.rows.size, measured.rows.noun);
    measured.times = times;
  }
  return inputs.Column("--obs", measured.rows, /*allow_missing=*/true);
}

SparseMatrix Interpolation(const Vector& times, Index nodes) {
  const double first = times.minCoeff();
  const double span = times.maxCoeff() - first;
  std::vector<SparseEntry> entries;
  for (Index row = 0; row < times.size(); ++row) {
    const double place =
        span > 0 ? (times[row] - first) / span * static_cast<double>(nodes - 1) : 0;
    const auto left = static_cast<std::int32_t>(place);
    const double share = place - left;
    entries.push_back({static_cast<std::int32_t>(row), left, 1 - share});
    if (share > 0) entries.push_back({static_cast<std::int32_t>(row), left + 1, share});
  }
  return Compress(times.size(), nodes, std::move(entries));
}

}  // namespace hcov::cli

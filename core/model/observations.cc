#include "core/model/observations.h"

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

Indices AllBut(const Indices& missing, Index rows) {
  Indices present = AllIndices(rows);
  for (const Index row : missing) {
    RequireIn("missing_rows", row >= 0 && row < rows,
              "{}; each must be 0 or more and below the operator's rows, {}", row, rows);
    present[row] = -1;
  }
  std::erase(present, -1);
  return present;
}

}  // namespace

Indices PresentObservations(ConstVectorRef observations) {
  Indices present;
  for (Index i = 0; i < observations.size(); ++i) {
    RequireIn("observations", !std::isinf(observations[i]),
              "{} in row {}; values must be finite, or NaN where missing", observations[i], i + 1);
    if (!std::isnan(observations[i])) present.push_back(i);
  }
  return present;
}

Observations::Observations(Resources& resources, const Data& data, Index rows, const Prior& prior)
    : has_values_(data.observations.has_value()),
      values_(data.observations ? data.observations->AsVector()
                                : Eigen::Map<const Vector>(nullptr, 0)),
      present_(has_values_ ? PresentObservations(values_) : AllBut(data.missing_rows, rows)),
      prior_mean_(SpreadOut(data.prior_mean, prior.size(), storage_)) {
  RequireIn("missing_rows", !has_values_ || data.missing_rows.empty(),
            "given with observations, in which NaN marks the missing ones");
  RequireFinite("prior_mean", prior_mean_);
  // Few sites have all of several variables.
  if (const Index missing = rows - std::ssize(present_);
      has_values_ && missing > 0 && VariablesOf(prior).empty()) {
    resources.Warn(fmt::format("observations: dropped {} of {} as missing", missing, rows));
  }
}

}  // namespace hcov

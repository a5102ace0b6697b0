#include "server/layers/dense_fallback.h"

#include <exception>

#include "core/solver/inverse.h"

namespace hcov::server {
namespace {

// Dense factors of these sizes take about ten seconds, and about a minute.
constexpr Index kMostRowsAfterAMiss = 12'000;
constexpr Index kMostRows = 20'000;

}  // namespace

void WithDenseFallback(Job& job, const ModelInput& model, Index rows,
                       const std::function<void(const ModelInput&)>& compute) {
  if (model.method != Method::kAuto || model.field() == nullptr || rows > kMostRows ||
      !job.Fits(1.2 * InverseBytes(Inverse::kDense, rows, 0))) {
    compute(model);
    return;
  }
  const Report before = job.report();
  std::exception_ptr failure;
  try {
    compute(model);
    if (job.report().error_estimate <= model.tolerance || job.report().method == Method::kDense ||
        rows > kMostRowsAfterAMiss) {
      return;
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNumerical) throw;
    failure = std::current_exception();
  }
  const Report first = job.report();
  job.SetWarnings(before.warnings);
  ModelInput dense = model;
  dense.method = Method::kDense;
  try {
    compute(dense);
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNumerical && error.code() != ErrorCode::kResourceExhausted) {
      throw;
    }
    if (failure) std::rethrow_exception(failure);
    job.SetWarnings(first.warnings);
  }
}

}  // namespace hcov::server

#include "core/model/dense_fallback.h"

#include <exception>

#include "core/plan/thresholds.h"
#include "core/solver/inverse.h"

namespace hcov {

void WithDenseFallback(Resources& resources, const Prior& model, Index rows,
                       const std::function<void(const Prior&)>& compute) {
  if (model.method != Method::kAuto ||
      !(model.field() || model.parts() || (model.factors() && rows != model.size())) ||
      rows > kLargestDense || !resources.Fits(1.2 * InverseBytes(Inverse::kDense, rows, 0))) {
    compute(model);
    return;
  }
  const Report before = resources.report();
  std::exception_ptr failure;
  try {
    compute(model);
    if (resources.report().error_estimate <= model.tolerance ||
        resources.report().method == Method::kDense || rows > kLargestDenseAfterAMiss) {
      return;
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNumerical) throw;
    failure = std::current_exception();
  }
  const Report first = resources.report();
  resources.SetWarnings(before.warnings);
  Prior dense = model;
  dense.method = Method::kDense;
  try {
    compute(dense);
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNumerical && error.code() != ErrorCode::kResourceExhausted) {
      throw;
    }
    if (failure) std::rethrow_exception(failure);
    resources.SetWarnings(first.warnings);
  }
}

}  // namespace hcov

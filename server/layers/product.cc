#include "server/layers/product.h"

#include <algorithm>

#include "core/base/validate.h"
#include "core/operator/tighten.h"
#include "server/jobs/merger.h"
#include "server/layers/prior.h"

namespace hcov::server {
namespace {

// The operand's column-major copy, and the result. The request and uploads are counted elsewhere.
double OperandBytes(const DenseInput& x) { return 2 * x.bytes(); }

Matrix Multiply(const Job& job, const Covariance& covariance, const DenseInput& input,
                ConstMatrixRef x) {
  const auto workspace = [&](Index columns) {
    return covariance.WorkspaceBytes(columns, job.context().memory_limit);
  };
  // FFT takes a block a column at a time, so merging would only make calls wait for each other.
  if (x.cols() != 1 || covariance.method() == Method::kFft) {
    const auto room = job.Reserve(input.Describe(), OperandBytes(input) + workspace(x.cols()));
    return covariance.Apply(x, job.context());
  }
  // Each call pays for its column of both blocks, and for its share of the narrowest block's
  // workspace, so that a block never has to wait for memory.
  const auto room = job.Reserve(input.Describe(), OperandBytes(input) + 2 * input.bytes() +
                                                      std::max(workspace(1), workspace(2) / 2));
  static Merger merger;
  return merger.Apply(&covariance, std::bind_front(&Covariance::Apply, &covariance), x,
                      job.context());
}

}  // namespace

void PrepareProduct(Job& job, const ModelInput& model) {
  const PriorLayers prior(job, model, 0);
  const Cached<Covariance> covariance = prior.GetCovariance(prior.ChooseDecade(model.tolerance));
  job.Conclude(prior.method(), covariance.total_bytes(), covariance->accuracy().relative,
               model.tolerance);
}

Matrix ComputeProduct(Job& job, const ModelInput& model, const DenseInput& x) {
  job.cache().RequireFits(x.Describe(), OperandBytes(x));
  Matrix storage;
  const auto operand = x.AsMatrix(storage);
  RequireFinite(x.field, operand);

  const PriorLayers prior(job, model, 0);
  Matrix y;
  std::size_t bytes = 0;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    y = Multiply(job, *covariance.value, x, operand);
    bytes = covariance.total_bytes();
    return Attempt{covariance->ProductError(operand, y), decade};
  };
  double error = 0;
  job.RunInTurn(MakeKey("product", prior.key(), model.tolerance), [&] {
    error = TightenUntil(model.tolerance, model.tolerance, prior.is_exact(), attempt);
  });
  job.Conclude(prior.method(), bytes, error, model.tolerance);
  return y;
}

}  // namespace hcov::server

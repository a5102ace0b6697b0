#include "server/layers/product.h"

#include "core/base/validate.h"
#include "core/operator/tighten.h"
#include "server/layers/prior.h"

namespace hcov::server {

void PrepareProduct(Job& job, const ModelInput& model) {
  const PriorLayers prior(job, model, 0);
  const Cached<Covariance> covariance = prior.GetCovariance(prior.ChooseDecade(model.tolerance));
  job.Conclude(prior.method(), covariance.total_bytes(), covariance->accuracy().relative,
               model.tolerance);
}

Matrix ComputeProduct(Job& job, const ModelInput& model, const DenseInput& x) {
  // A column-major copy, the result, and both in the operator's own order.
  const double workspace = 4 * x.bytes();
  job.cache().RequireFits(x.Describe(), workspace);
  Matrix storage;
  const auto operand = x.AsMatrix(storage);
  RequireFinite(x.field, operand);

  const PriorLayers prior(job, model, 0);
  Matrix y;
  std::size_t bytes = 0;
  const auto attempt = [&](double operator_tolerance) {
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    const auto room = job.cache().Reserve(x.Describe(), workspace);
    y = covariance->Apply(operand, job.context());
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

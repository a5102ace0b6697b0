#include <fmt/core.h>

#include "core/algebra/algebra.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/dense_fallback.h"
#include "core/model/prior_costs.h"
#include "core/model/prior_parts.h"

namespace hcov {
namespace {

// The operand's column-major copy, and the result. The request and uploads are counted elsewhere.
double OperandBytes(const Array& x) { return 2 * x.bytes(); }

Matrix MultiplyOnce(const Resources& resources, const Covariance& covariance, const Array& input,
                    ConstMatrixRef x) {
  const auto workspace = [&](Index columns) {
    return covariance.WorkspaceBytes(columns, resources.context().memory_limit);
  };
  // FFT takes a block a column at a time, so merging would only make calls wait for each other.
  if (x.cols() != 1 || covariance.method() == Method::kFft) {
    const Lease room =
        resources.Reserve(Describe("x", input), OperandBytes(input) + workspace(x.cols()));
    return covariance.Apply(x, resources.context());
  }
  // Each call pays for its column of both blocks, and for its share of the narrowest block's
  // workspace, so that a block never has to wait for memory.
  const Lease room =
      resources.Reserve(Describe("x", input), OperandBytes(input) + 2 * input.bytes() +
                                                  std::max(workspace(1), workspace(2) / 2));
  return resources.MultiplyTogether(&covariance, std::bind_front(&Covariance::Apply, &covariance),
                                    x);
}

}  // namespace

void Prepare(Resources& resources, const Prior& prior) {
  const PriorParts parts(resources, Checked(prior, kAlgebraTolerance), 0);
  const double tolerance = parts.model().tolerance;
  const Cached<Covariance> covariance = parts.GetCovariance(parts.ChooseDecade(tolerance));
  resources.Conclude(parts.method(), covariance.total_bytes(), covariance->accuracy().relative,
                     tolerance);
}

Matrix Multiply(Resources& resources, const Prior& prior, const Array& x) {
  const Prior checked = Checked(prior, kAlgebraTolerance);
  CheckVectors("x", x, checked);
  resources.RequireFits(Describe("x", x), OperandBytes(x));
  Matrix storage;
  const auto operand = x.AsMatrix(storage);
  RequireFinite("x", operand);
  Matrix y;
  const auto multiply = [&](const Covariance& covariance) {
    y = MultiplyOnce(resources, covariance, x, operand);
    return covariance.ProductError(operand, y);
  };
  WithDenseFallback(
      resources, ForFewProducts(resources, checked, x.columns), checked.size(),
      [&](const Prior& model) {
        const PriorParts parts(resources, model, 0);
        if (resources.explains()) {
          const OperatorCost cost = CostOfPrior(parts, model.tolerance);
          throw Explained({fmt::format("{} products", MethodName(parts.method())),
                           cost.build + Cost{cost.Products(1, static_cast<double>(x.columns)),
                                             OperandBytes(x)}});
        }
        double error = 0;
        std::size_t bytes = 0;
        resources.RunInTurn(MakeKey("product", parts.key(), model.tolerance), [&] {
          std::tie(error, bytes) = parts.RefineOperator(model.tolerance, model.tolerance, multiply);
        });
        resources.Conclude(parts.method(), bytes, error, model.tolerance);
      });
  RequireFiniteResult(y);
  return y;
}

}  // namespace hcov

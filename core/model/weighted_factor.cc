#include "core/model/weighted_factor.h"

#include <utility>

#include "core/base/validate.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

Prior Weighted(Prior model, const Vector& weights) {
  model = WithUnitVariance(std::move(model));
  if (!weights.isOnes(0)) model.scale = weights;
  return model;
}

KernelEntries EntriesOf(const PriorSource& prior) {
  return {*prior.GetPoints().value, prior.model().field()->kernel};
}

}  // namespace

WeightedFactor::WeightedFactor(Resources& resources, const Prior& factor, Vector weights)
    : weights_(std::move(weights)), prior_(resources, Weighted(factor, weights_)) {}

Vector WeightedFactor::Diagonal() const {
  if (model().field()) return EntriesOf(prior_).Diagonal().cwiseProduct(weights_.cwiseAbs2());
  const auto& input = std::get<Array>(model().source);
  const Eigen::Map<const Matrix> matrix(input.raw.data<double>(), input.rows, input.rows);
  return matrix.diagonal().cwiseProduct(weights_.cwiseAbs2());
}

Matrix WeightedFactor::Whole(const Context& context) const {
  const auto* input = std::get_if<Array>(&model().source);
  Matrix matrix =
      input ? RequireSymmetric("covariance", input->ToMatrix()) : EntriesOf(prior_).Whole(context);
  matrix.array().colwise() *= weights_.array();
  matrix.array().rowwise() *= weights_.transpose().array();
  return matrix;
}

}  // namespace hcov

#include "server/layers/factor.h"

#include <utility>

#include "core/base/validate.h"

namespace hcov::server {
namespace {

ModelInput Weighted(ModelInput model, const Vector& weights) {
  if (auto* field = std::get_if<KernelInput>(&model.source)) {
    field->kernel = field->kernel.Normalized();
  }
  if (!weights.isOnes(0)) model.scale = AsInput("scale", weights);
  return model;
}

KernelEntries EntriesOf(const PriorLayers& prior) {
  return {*prior.GetPoints().value, prior.model().field()->kernel};
}

}  // namespace

double OverallVariance(const ModelInput& model) {
  if (const SpaceTimeInput* factors = model.factors()) {
    return OverallVariance(*factors->time) * OverallVariance(*factors->space);
  }
  return model.field() ? model.field()->kernel.OverallVariance() : 1;
}

DenseInput AsInput(std::string_view field, const Vector& values) {
  return {.field = field,
          .raw = {.bytes = {reinterpret_cast<const char*>(values.data()), BytesOf(values)}},
          .rows = values.size()};
}

WeightedFactor::WeightedFactor(Job& job, const ModelInput& factor, Vector weights)
    : weights_(std::move(weights)), model_(Weighted(factor, weights_)), prior_(job, model_, 0) {}

Vector WeightedFactor::Diagonal() const {
  if (model_.field()) return EntriesOf(prior_).Diagonal().cwiseProduct(weights_.cwiseAbs2());
  const auto& input = std::get<DenseInput>(model_.source);
  const Eigen::Map<const Matrix> matrix(input.raw.data<double>(), input.rows, input.rows);
  return matrix.diagonal().cwiseProduct(weights_.cwiseAbs2());
}

Matrix WeightedFactor::Whole(const Context& context) const {
  const auto* input = std::get_if<DenseInput>(&model_.source);
  Matrix matrix =
      input ? RequireSymmetric(input->field, input->ToMatrix()) : EntriesOf(prior_).Whole(context);
  matrix.array().colwise() *= weights_.array();
  matrix.array().rowwise() *= weights_.transpose().array();
  return matrix;
}

}  // namespace hcov::server

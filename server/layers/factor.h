#pragma once

#include "server/layers/prior.h"

namespace hcov::server {

/// The overall variance of a kernel, or of both factors' kernels; 1 for an explicit matrix.
double OverallVariance(const ModelInput& model);

/// A column that points into `values`.
DenseInput AsInput(std::string_view field, const Vector& values);

/// A factor of a space-time prior as a model of its own: without its overall variance, and scaled
/// by `weights`. Where they are all 1 its cache entries are those of the plain model.
class WeightedFactor {
 public:
  WeightedFactor(Job& job, const ModelInput& factor, Vector weights);
  WeightedFactor(const WeightedFactor&) = delete;
  WeightedFactor& operator=(const WeightedFactor&) = delete;

  const ModelInput& model() const { return model_; }
  const PriorLayers& prior() const { return prior_; }
  const Vector& weights() const { return weights_; }

  /// From exact entries, without an operator.
  Vector Diagonal() const;
  Matrix Whole(const Context& context) const;

 private:
  const Vector weights_;
  const ModelInput model_;
  const PriorLayers prior_;
};

}  // namespace hcov::server

#pragma once

#include "core/model/parts.h"
#include "core/model/prior_source.h"

namespace hcov {

/// A factor of a space-time prior as a model of its own: without its overall variance, and scaled
/// by `weights`. Where they are all 1 its cache entries are those of the plain model.
class WeightedFactor {
 public:
  WeightedFactor(Resources& resources, const Prior& factor, Vector weights);

  const Prior& model() const { return prior_.model(); }
  const PriorSource& prior() const { return prior_; }
  const Vector& weights() const { return weights_; }

  /// From exact entries, without an operator.
  Vector Diagonal() const;
  Matrix Whole(const Context& context) const;

 private:
  const Vector weights_;
  const PriorSource prior_;
};

}  // namespace hcov

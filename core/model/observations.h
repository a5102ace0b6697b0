#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// The data of a survey, as every job takes them. It refers to them.
class Observations {
 public:
  /// Warns of those that are missing, which then count for nothing. `rows` is their number.
  Observations(Resources& resources, const Data& data, Index rows, const Prior& prior);
  Observations(const Observations&) = delete;
  Observations& operator=(const Observations&) = delete;

  /// The rows that have an observation, ascending.
  const Indices& present() const { return present_; }
  /// Whether there are values, or only the rows that would have one.
  bool has_values() const { return has_values_; }
  ConstVectorRef values() const { return values_; }
  /// s₀; empty stands for zero.
  ConstVectorRef prior_mean() const { return prior_mean_; }

 private:
  bool has_values_;
  Eigen::Map<const Vector> values_;
  Indices present_;
  Vector storage_;
  Eigen::Map<const Vector> prior_mean_;
};

}  // namespace hcov

#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// What a checked prior is apart from any format: its keys, its points and its scale.
class PriorSource {
 public:
  PriorSource(Resources& resources, Prior model);

  Resources& resources() const { return *resources_; }
  const Prior& model() const { return model_; }
  /// Names Q.
  const Key& matrix_key() const { return matrix_key_; }
  /// Names Q without its overall variance and its scale, so that a change of those costs no build.
  const Key& source_key() const { return source_key_; }

  /// Lists an entry that rests on this prior.
  EntryInfo Describe(std::string kind, std::string_view detail, Method method,
                     double tolerance) const;

  /// Only for a prior with a kernel.
  Cached<Points> GetPoints() const;
  /// Coordinates, their images on the sphere and in the kernel's frame, and the map to that frame.
  double PointsBytes() const;
  /// Empty for none.
  Vector Scale() const;

 private:
  Resources* resources_;
  Prior model_;
  std::string description_ = "explicit matrix";
  Key points_key_;
  Key source_key_;
  Key matrix_key_;
};

Key KeyOf(Resources& resources, const NoiseModel& noise);

/// Refuses bad values in a prior, for one that is kept before any job has looked at them.
void CheckValues(Resources& resources, const Prior& prior);

}  // namespace hcov

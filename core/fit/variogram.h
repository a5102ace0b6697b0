#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// A number that is 0 stands for its default.
struct VariogramOptions {
  Index bins = 0;                        ///< 15
  double max_lag = 0;                    ///< A third of the diagonal of the box around the sites.
  std::optional<Array> directions = {};  ///< A vector each, as rows.
  /// In degrees. In the plane 90 over the number of directions, and otherwise 22.5.
  double angle_tolerance = 0;
  Trend drift = {};  ///< The values are taken less their least-squares fit by it.
  /// If set, the prior's kernel with this much noise is compared.
  std::optional<double> model_noise = {};
};

/// Each has a row per lag, and a column per direction. A bin without pairs has NaN.
struct Variogram {
  Matrix pairs;
  Matrix lags;  ///< Their mean distance.
  Matrix semivariances;
  Matrix model = {};  ///< At those lags.
  /// The model at even lags, which are its first column.
  Matrix curves = {};
};

/// Of values at the points of a prior, with NaN where they are missing. If the pairs are sampled,
/// the report's error is the largest relative standard error of a bin.
Variogram EstimateVariogram(Resources& resources, const Prior& prior, const Array& values,
                            const VariogramOptions& options);

}  // namespace hcov

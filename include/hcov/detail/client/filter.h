#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "hcov/detail/client/model.h"
#include "hcov/detail/client/report.h"

namespace hcov::client {

/// All of a Kalman filter but Q and the data: s(t) = F s(t−1) + w, and y(t) = H s(t) + v.
struct FilterSetup {
  MeasurementOperator measurement = {};
  Noise noise = 0.0;
  PriorMean prior_mean = 0.0;  ///< The mean at step 0.
  double initial_scale = 0;    ///< The covariance at step 0 is this times Q.
  std::optional<std::variant<Array, SparseArray>> transition = {};  ///< F; by default the identity.
  /// Or "random-walk", "reduced-basis" or "cross-covariance".
  std::string algorithm = "auto";
};

/// Which fields to return.
struct FilterOutputs {
  bool mean = true;
  bool variance = false;
};

struct StepOptions {
  /// For these steps only, in place of the setup's H and R.
  std::optional<MeasurementOperator> measurement = {};
  std::optional<Noise> noise = {};
  FilterOutputs outputs = {};
};

struct FilterSummary {
  std::string name;
  Index step = 0;  ///< The number of the last step taken.
  Index unknowns = 0;
  Index observations = 0;
  std::string algorithm;
  Index rank = 0;         ///< Of the basis or downdate that carries the covariance.
  double truncation = 0;  ///< The share of the process variance that a reduced basis leaves out.
  std::uint64_t bytes = 0;
  bool durable = false;        ///< It outlives the server.
  std::vector<GridAxis> grid;  ///< Empty unless the geometry is one.
};

struct FilterResult {
  Vector mean;      ///< Empty unless asked for.
  Vector variance;  ///< Likewise.
  FilterSummary filter;
  Report report;
};

}  // namespace hcov::client

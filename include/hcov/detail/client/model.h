#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "hcov/detail/client/array.h"

namespace hcov::client {

/// Equal cells between two outer edges.
struct GridAxis {
  double lower = 0;
  double upper = 0;
  Index cells = 0;
};

/// D, the covariance in time. Give `times` and `kernel`, or `covariance`.
struct TimeFactor {
  Array times = {};         ///< At any spacing.
  std::string kernel = {};  ///< "nugget" makes distinct times independent.
  Array covariance = {};
};

/// A prior covariance Q. Give exactly one of `points`, `grid`, `covariance` and `name`.
struct Model {
  Array points = {};                ///< A row per point.
  std::vector<GridAxis> grid = {};  ///< Unknowns at cell centres; x varies fastest.
  bool lonlat = false;              ///< Coordinates are degrees; distances are chords in km.
  std::string kernel = {};          ///< Such as "matern(nu=1.5,length=200)".
  Array covariance = {};            ///< An explicit matrix, in place of a kernel and its points.
  Array scale = {};                 ///< A factor per unknown: Q becomes diag(s) Q diag(s).
  std::string method = "auto";      ///< Or "dense", "fft", "h2", "h", "hodlr", "hss".
  /// Of the answer. By default 1e-6 for a product or a solve, and 1e-4 for an inversion.
  std::optional<double> tolerance = {};
  /// A published model, in place of all the above but the method and the tolerance.
  std::string name = {};
  /// Makes Q = D ⊗ E, with E as given above. Unknown number = time × points + point.
  std::optional<TimeFactor> time = {};
};

/// Straight rays through the model's grid: a row each, source coordinates and then the receiver's.
struct Rays {
  Array endpoints;
};

/// H, with a row per observation and a column per unknown.
using MeasurementOperator = std::variant<Array, SparseArray, Rays>;

struct DiagonalNoise {
  Array variances;  ///< One per observation.
};

struct FullNoise {
  Array covariance;
};

/// R. A number is the variance of every observation.
using Noise = std::variant<double, DiagonalNoise, FullNoise>;

enum class Trend : std::uint8_t { kNone, kConstant, kLinear, kQuadratic };

/// An unknown trend: a polynomial in the coordinates, or a table with a row per unknown and a
/// column per term.
using Drift = std::variant<Trend, Array>;

/// y = H s + v with s ~ N(s₀ + Xβ, Q) and v ~ N(0, R): all of an inversion but Q, s₀ and y.
struct Survey {
  MeasurementOperator measurement = {};
  Noise noise = 0.0;
  Drift drift = Trend::kConstant;
};

/// s₀: one number, or one per unknown.
using PriorMean = std::variant<double, Array>;

}  // namespace hcov::client

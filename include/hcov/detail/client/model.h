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
  /// Names for the rows of `covariance`, which is then a matrix B between variables. A sum of such
  /// models is a linear model of coregionalization. Each variable has a drift of its own.
  std::vector<std::string> variables = {};
};

/// The points to which a term of a sum is confined. Its covariance is zero for all others.
struct Zone {
  Array labels;  ///< A number per point. Each must be the `label` of some term.
  double label = 0;
  std::string name = {};
};

/// What a fit gives one model that has no parts. A kernel is empty if there is none.
struct FittedTerm {
  std::string kernel = {};
  std::string time_kernel = {};
  double multiple = 1;
  Array coregionalization = {};  ///< B, for a model of several variables.
};

/// A prior covariance Q. Give exactly one of `points`, `grid`, `covariance`, `sparse_covariance`,
/// `parts` and `name`.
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

  /// Independent priors. If each has a `part` name, they are blocks whose unknowns follow one
  /// another; if none has, they are the terms of a sum.
  std::vector<Model> parts = {};
  std::string part = {};
  double multiple = 1;                 ///< A factor on all of Q.
  SparseArray sparse_covariance = {};  ///< An explicit matrix that stays sparse, in one piece.
  /// With `name`: FitResult::prior_terms, in place of the published values.
  std::vector<FittedTerm> fitted = {};
  /// Lengths and angles that vary with place, a row per point. Those left out are the kernel's.
  Array lengths = {};
  Array angles = {};
  std::optional<Zone> zone = {};
};

/// Straight rays through the model's grid: a row each, source coordinates and then the receiver's.
struct Rays {
  Array endpoints;
};

struct DiagonalNoise {
  Array variances;  ///< One per observation.
};

struct FullNoise {
  Array covariance;
};

/// R. A number is the variance of every observation, and a Model has an unknown for each.
using Noise = std::variant<double, DiagonalNoise, FullNoise, Model>;

/// Values of the field at places that need not be unknowns. `drift` is needed where the drift is a
/// table, and `prior_mean` where that varies. The rest is as in Sites.
struct PointValues {
  Array points;
  Array scale = {};  ///< A column for each term of the prior that has a scale.
  Array drift = {};
  Array prior_mean = {};
  Array zones = {};
  Array lengths = {};
  Array angles = {};
};

/// What a survey sees of one block of the model, or with no `part` of all unknowns.
struct PartMeasurement {
  std::variant<Array, SparseArray, Rays, PointValues> measurement;
  std::string part = {};
};

/// Observations whose errors are independent of those of other surveys. Each is the sum of what the
/// measurements give.
struct JointSurvey {
  std::vector<PartMeasurement> measurements;
  Noise noise = 0.0;
};

/// H, with a row per observation and a column per unknown. The rows of joint surveys follow one
/// another.
using MeasurementOperator = std::variant<Array, SparseArray, Rays, std::vector<JointSurvey>>;

enum class Trend : std::uint8_t { kNone, kConstant, kLinear, kQuadratic };

struct PartDrift {
  std::string part;
  std::variant<Trend, Array> drift;
};

/// An unknown trend: a polynomial in the coordinates, a table with a row per unknown and a column
/// per term, or one of those for each of some blocks or variables of the model.
using Drift = std::variant<Trend, Array, std::vector<PartDrift>>;

/// y = H s + v with s ~ N(s₀ + Xβ, Q) and v ~ N(0, R): all of an inversion but Q, s₀ and y.
struct Survey {
  MeasurementOperator measurement = {};
  Noise noise = 0.0;  ///< Leave it at 0 if joint surveys have their own.
  Drift drift = Trend::kConstant;
};

/// s₀: one number, or one per unknown.
using PriorMean = std::variant<double, Array>;

}  // namespace hcov::client

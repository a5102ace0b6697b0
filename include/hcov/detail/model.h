#pragma once

#include "hcov/detail/array.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/method.h"
#include "hcov/detail/points.h"

// What a problem is stated in. These are plain values: each job checks them for itself.

namespace hcov {

/// A kernel on points, a row each, or on the cells of a grid.
struct Field {
  std::variant<Array, Grid> locations;
  Kernel kernel;
  CoordinateSystem system = CoordinateSystem::kCartesian;

  const Grid* grid() const { return std::get_if<Grid>(&locations); }
  Index size() const { return grid() ? grid()->size() : std::get<Array>(locations).rows; }
  Index dimension() const {
    return grid() ? grid()->dimension() : std::get<Array>(locations).columns;
  }
};

struct Prior;

/// D ⊗ E, with unknown number = time × points + point.
struct SpaceTime {
  /// Neither factor has a scale, or factors of its own. The points of `time` are the times.
  static SpaceTime Of(Prior time, Prior space);

  std::shared_ptr<const Prior> time;
  std::shared_ptr<const Prior> space;
  std::optional<Array> times;  ///< Absent only for an explicit D without them.
};

/// The covariance Q of the unknowns, and how accurately to work with it.
struct Prior {
  std::variant<Array, Field, SpaceTime> source;  ///< An array is Q itself.
  /// A factor on the standard deviation of each unknown.
  std::optional<Array> scale = {};
  Method method = Method::kAuto;
  /// Of the answer. 0 stands for the default of the job.
  double tolerance = 0;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;

  /// Each is null for the other kinds of source.
  const Field* field() const { return std::get_if<Field>(&source); }
  const SpaceTime* factors() const { return std::get_if<SpaceTime>(&source); }
  Index size() const;
};

/// Straight rays within the prior's grid: a row each, with the source's coordinates and then the
/// receiver's.
struct Rays {
  Array endpoints;
};

/// Values of the field at other places than the prior's own points, as in kriging. Each optional
/// array is there if, and only if, its counterpart at those points is an array.
struct Sites {
  Array points;
  std::optional<Array> scale = {};
  std::optional<Array> drift = {};
  std::optional<Array> prior_mean = {};
};

/// H. A fit may have none, for values at the prior's own points.
using Measurement = std::variant<std::monostate, Array, SparseArray, Rays, Sites>;

/// The terms X of a drift X β whose coefficients are unknown.
struct Trend {
  int degree = 0;                   ///< Of a polynomial in the coordinates, up to 2; -1 for none.
  std::optional<Array> table = {};  ///< In its place: a row per unknown and a column per term.
};

/// How the unknowns s are observed: y = H s + v, with s ~ N(s₀ + X β, Q) and v ~ N(0, R).
struct Survey {
  Measurement measurement = {};
  Values noise = {};  ///< R: one variance, a vector of them, or a matrix.
  Trend drift = {};
};

struct Data {
  /// y, with NaN where it is missing. A variance needs none.
  std::optional<Array> observations = {};
  Values prior_mean = {};  ///< s₀
  /// Without observations, the rows of H that would have none, counted from 0.
  Indices missing_rows = {};
};

/// Totals over regions, averaged over windows of time. Each array has a value per point, or per
/// time, and a default. Labels are whole numbers from 0, or NaN for none.
struct Groups {
  std::optional<Array> regions = {};
  std::optional<Array> areas = {};
  std::optional<Array> windows = {};
  std::optional<Array> durations = {};
};

/// Linear functions A s of the unknowns.
struct Aggregates {
  std::variant<Groups, AnyMatrix> form;
  bool with_covariance = true;
};

struct Draws {
  Index count = 0;
  std::uint64_t seed = 0;
};

/// What is asked for besides the posterior mean, and how to solve.
struct Wanted {
  bool variance = false;
  Draws draws = {};
  std::optional<Aggregates> aggregates = {};
  Solver solver = Solver::kAuto;
  /// If positive, an inversion may estimate the variance from draws, to this relative error.
  double sampling_error = 0;
};

/// (Q + noise) x = rhs.
struct LinearSystem {
  Values noise = {};
  std::optional<Array> rhs = {};
  bool log_determinant = false;
  Solver solver = Solver::kAuto;
};

struct FitOptions {
  /// "noise", "variance", "length", "angle", "nu" or "alpha"; "length2" is the second term's alone.
  std::vector<std::string> fixed = {};
  /// Of the cross-validation. 0 chooses, and leaves one out where it can.
  Index folds = 0;
  /// The kernel as it was written, which numbers its terms. If empty, Kernel::ToString() does.
  std::string expression = {};
};

/// The numbers are those of the protocol, and part of a stored filter.
enum class FilterAlgorithm : std::uint8_t {
  kAuto = 0,
  kRandomWalk = 1,
  kReducedBasis = 2,
  kCrossCovariance = 3,
};

/// s(t) = F s(t−1) + w with w ~ N(0, Q), and y(t) = H s(t) + v with v ~ N(0, R).
struct FilterSetup {
  Measurement measurement = {};
  Values noise = {};
  Values prior_mean = {};                    ///< At step 0.
  double initial_scale = 0;                  ///< The covariance at step 0 is this times Q.
  std::optional<AnyMatrix> transition = {};  ///< F; none for a random walk.
  FilterAlgorithm algorithm = FilterAlgorithm::kAuto;
};

}  // namespace hcov

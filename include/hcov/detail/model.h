#pragma once

#include <utility>

#include "hcov/detail/array.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/method.h"
#include "hcov/detail/points.h"

// What a problem is stated in. These are plain values: each job checks them for itself.

namespace hcov {

/// The points to which a kernel is confined: its covariance is zero for all others.
struct Zone {
  Array labels;  ///< A number per point. The other terms of the sum must claim all other values.
  double label = 0;
  std::string name = {};
};

/// A kernel on points, a row each, or on the cells of a grid.
struct Field {
  std::variant<Array, Grid> locations;
  Kernel kernel;
  CoordinateSystem system = CoordinateSystem::kCartesian;
  /// The kernel as it was written, by which a fit numbers its terms. It may be empty.
  std::string expression = {};
  /// Lengths and angles that vary with place, a row per point. Those left out are the kernel's.
  std::optional<Array> lengths = {};
  std::optional<Array> angles = {};
  std::optional<Zone> zone = {};

  /// Internal: what else a kernel reads of each point, once the factors of a prior are one kernel.
  struct Levels {
    std::optional<Array> times = {};
    std::optional<Array> classes = {};
    std::vector<std::string> variables = {};  ///< If the classes are variables.
    Vector deviations = {};                   ///< Of each class. The scale includes them.
  };
  Levels levels = {};

  bool varies() const { return lengths || angles; }
  bool has_levels() const { return levels.times || levels.classes; }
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
  /// B ⊗ K for several variables, which take the place of the times and have a drift each. A sum
  /// of these is a linear model of coregionalization. By default the names are "1", "2" and so on.
  static SpaceTime OfVariables(Array coregionalization, Prior space,
                               std::vector<std::string> names = {});

  std::shared_ptr<const Prior> time;
  std::shared_ptr<const Prior> space;
  std::optional<Array> times;  ///< Absent only for an explicit D without them.
  std::vector<std::string> variables = {};
  /// Internal: pairs each point with one time, or one row of an explicit D, in place of all.
  std::optional<Array> pairs = {};
};

/// Independent priors: a sum on the same unknowns, or blocks whose unknowns follow one another.
struct Parts {
  static Parts Sum(std::vector<Prior> terms);
  static Parts Blocks(std::vector<std::pair<std::string, Prior>> parts);

  std::vector<std::shared_ptr<const Prior>> members;
  std::vector<std::string> names = {};  ///< Of blocks; none for a sum.

  bool is_sum() const { return names.empty(); }
  /// What errors call a member, such as "term 2" or "part 'flux'".
  std::string NameOf(std::size_t member) const;
};

/// The covariance Q of the unknowns, and how accurately to work with it.
struct Prior {
  std::variant<Array, Field, SpaceTime, Parts, SparseArray> source;  ///< An array is Q itself.
  /// A factor on the standard deviation of each unknown.
  std::optional<Array> scale = {};
  Method method = Method::kAuto;
  /// Of the answer. 0 stands for the default of the job.
  double tolerance = 0;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;
  /// A factor on all of Q.
  double multiple = 1;

  /// Each is null for the other kinds of source.
  const Field* field() const { return std::get_if<Field>(&source); }
  const SpaceTime* factors() const { return std::get_if<SpaceTime>(&source); }
  const Parts* parts() const { return std::get_if<Parts>(&source); }
  Index size() const;
};

// NOLINTBEGIN(google-explicit-constructor): each form of noise serves as it is.

/// R: one variance, a vector of them, a matrix, or any covariance with a row per observation.
struct NoiseModel {
  NoiseModel(double variance = 0) : constant(variance) {}
  NoiseModel(Array values) : array(std::move(values)) {}
  template <typename Derived>
  NoiseModel(const Eigen::MatrixBase<Derived>& values) : array(values) {}
  NoiseModel(Values values) : constant(values.constant), array(std::move(values.array)) {}
  NoiseModel(SparseArray matrix) : NoiseModel(Prior{std::move(matrix)}) {}
  NoiseModel(Prior model) : covariance(std::make_shared<const Prior>(std::move(model))) {}

  double constant = 0;
  std::optional<Array> array;
  std::shared_ptr<const Prior> covariance;

  bool is_matrix() const { return array && !array->is_vector; }
};

// NOLINTEND(google-explicit-constructor)

/// Straight rays within the prior's grid: a row each, with the source's coordinates and then the
/// receiver's.
struct Rays {
  Array endpoints;
};

/// Values of the field at other places than the prior's own points, as in kriging. Each optional
/// array is there if, and only if, its counterpart at those points is an array.
struct Sites {
  /// Under a space-time prior one more column has the time, or the row of an explicit D from 0.
  /// Likewise for several variables.
  Array points;
  std::optional<Array> scale = {};
  std::optional<Array> drift = {};
  std::optional<Array> prior_mean = {};
  /// Where these three are left out, a site has those of the nearest of the prior's points.
  std::optional<Array> zones = {};
  std::optional<Array> lengths = {};
  std::optional<Array> angles = {};
};

/// H for several surveys, whose rows follow one another, or for several parts of the unknowns.
struct Joint {
  struct Piece {
    std::variant<Array, SparseArray, Rays, Sites> measurement;
    std::string part = {};  ///< The block of the prior that it sees; empty for all unknowns.
  };
  /// An observation of a survey is the sum of what its pieces give.
  std::vector<std::vector<Piece>> surveys;
};

/// H. A fit may have none, for values at the prior's own points.
using Measurement = std::variant<std::monostate, Array, SparseArray, Rays, Sites, Joint>;

/// The terms X of a drift X β whose coefficients are unknown.
struct Trend {
  int degree = 0;                   ///< Of a polynomial in the coordinates, up to 2; -1 for none.
  std::optional<Array> table = {};  ///< In its place: a row per unknown and a column per term.

  struct OfPart {
    std::string part;
    int degree = 0;
    std::optional<Array> table = {};
  };
  /// In the place of both: a trend for each of some blocks, or variables. The others have none.
  std::vector<OfPart> parts = {};
};

/// How the unknowns s are observed: y = H s + v, with s ~ N(s₀ + X β, Q) and v ~ N(0, R).
struct Survey {
  Measurement measurement = {};
  NoiseModel noise = {};
  Trend drift = {};
};

/// Independent surveys as one, whose observations follow one another, with the drift of the first.
Survey JoinSurveys(const std::vector<Survey>& surveys);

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
  struct OfPart {
    std::string part;
    std::variant<Groups, AnyMatrix> form;
  };

  /// The aggregates of several blocks of the prior follow one another.
  std::variant<Groups, AnyMatrix, std::vector<OfPart>> form;
  bool with_covariance = true;
  bool with_averaging_kernel = false;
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
  bool log_likelihood = false;
  bool weights = false;
  bool drift_covariance = false;
  /// For a prior of several variables, limits `variance` to these. It is NaN for the others.
  std::vector<std::string> variance_of = {};

  bool has_diagnostics() const { return log_likelihood || weights || drift_covariance; }
};

/// (Q + noise) x = rhs.
struct LinearSystem {
  NoiseModel noise = {};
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

}  // namespace hcov

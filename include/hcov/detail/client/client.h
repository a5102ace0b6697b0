#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <variant>
#include <vector>

#include "hcov/detail/client/aggregate.h"
#include "hcov/detail/client/cache.h"
#include "hcov/detail/client/error.h"
#include "hcov/detail/client/filter.h"
#include "hcov/detail/client/fit.h"
#include "hcov/detail/client/job.h"
#include "hcov/detail/client/model.h"
#include "hcov/detail/client/options.h"
#include "hcov/detail/client/report.h"

namespace grpc {
class Channel;
}

namespace hcov::client {

struct ForwardModel;
struct Link;
struct NonlinearOptions;
struct NonlinearResult;

/// The same model and seed give the same draws, and a larger count adds to them.
struct Draws {
  Index count = 0;
  std::uint64_t seed = 0;
};

struct InvertOptions {
  PriorMean prior_mean = 0.0;
  bool variance = false;  ///< Also return the posterior variance.
  /// Or "direct", or "iterative", which suits very many observations and gives no variance.
  std::string solver = "auto";
  Draws draws = {};  ///< Conditional realizations.
  std::optional<Aggregates> aggregates = {};
  /// If positive, Invert may estimate the variance from draws, to this relative error.
  double sampling_error = 0;
  bool log_likelihood = false;  ///< Restricted, as that of a fit.
  bool weights = false;
  bool drift_covariance = false;
  /// In co-kriging, limits `variance` to these variables. It is NaN for the others.
  std::vector<std::string> variance_of = {};
};

/// Point measurements, and what is known of them. A scale, a drift or a prior mean is needed if,
/// and only if, its counterpart at the targets is an array.
struct Sites {
  /// A row per site, in the model's coordinates. Under a model with `time`, one more column has the
  /// time, or the number of the variable from 0.
  Array points;
  Noise noise = 0.0;
  Drift drift = Trend::kConstant;  ///< A table has a row per target.
  Array site_scale = {};
  Array site_drift = {};
  Array site_prior_mean = {};
  /// Where these three are left out, a site has those of the nearest of the model's points.
  Array site_zones = {};
  Array site_lengths = {};
  Array site_angles = {};
};

struct ScoreOptions {
  /// Score by the error of inverting the data H truth, and not by the mean posterior variance.
  Array truth = {};
  PriorMean prior_mean = 0.0;
  /// For candidates that were cut from one table: what errors and warnings call each.
  std::vector<std::string> labels = {};
};

struct SolveOptions {
  Noise noise = 0.0;             ///< Added to Q. It may be negative.
  bool log_determinant = false;  ///< Also report log |det(Q + noise)|.
  std::string solver = "auto";   ///< Or "direct" or "iterative".
};

struct EigenmodeOptions {
  /// Give one of these two: how many modes, or the share of the variance that they must capture.
  Index count = 0;
  double energy = 0;
  /// And at most one of these two: quadrature weights, or a mass matrix.
  Array weights = {};
  std::variant<Array, SparseArray> mass = {};
};

struct MatvecResult {
  Matrix y;
  Report report;
};

struct ProjectResult {
  Matrix product;
  Report report;
};

struct SolveResult {
  Matrix x;
  Report report;
};

struct InvertResult {
  Vector mean;
  Vector drift;                ///< Coefficients, in the order of report.drift_names.
  Vector variance;             ///< Empty unless asked for.
  Matrix samples;              ///< A column per draw.
  AggregateResult aggregates;  ///< Empty unless asked for.
  Report report;
  // Likewise.
  std::optional<double> log_likelihood = {};
  Vector weights = {};  ///< ξ, with 0 for a missing observation.
  Matrix drift_covariance = {};
};

struct EigenmodeResult {
  Vector eigenvalues;         ///< Descending.
  Matrix modes;               ///< A column each, M-orthonormal.
  Vector residuals;           ///< The M-norm of Q M φ − λ φ, over the largest eigenvalue.
  double captured = 0;        ///< The share of the total variance.
  double total_variance = 0;  ///< The trace of Q M.
  Report report;
};

struct SampleResult {
  Matrix samples;  ///< A column per draw.
  Report report;
};

struct ScoreResult {
  Vector
      scores;  ///< Lower is better. NaN, with a warning, for a candidate that cannot be inverted.
  Report report;
};

struct VarianceResult {
  Vector variance;
  Report report;
};

/// A connection to hcovd. It uploads whatever the server lacks, and retries while the server is
/// busy or restarting. Calls throw Error. Cheap to copy; safe to share between threads.
class Client {
 public:
  /// `address` is HOST:PORT. The first call connects.
  explicit Client(const std::string& address, const ClientOptions& options = {});
  /// The channel's own security applies, in place of that in `options`.
  explicit Client(std::shared_ptr<grpc::Channel> channel, const ClientOptions& options = {});

  /// Builds ahead of time what Matvec needs, or with a survey what Invert needs.
  Report Prepare(const Model& model, const CallOptions& call = {}) const;
  Report Prepare(const Model& model, const Survey& survey, const CallOptions& call = {}) const;

  /// Q * x, where x has a row per unknown.
  MatvecResult Matvec(const Model& model, const Eigen::Ref<const Matrix>& x,
                      const CallOptions& call = {}) const;

  /// left * Q * rightᵀ. Without `right`, it is `left`.
  ProjectResult Project(const Model& model, const SparseArray& left, const SparseArray& right = {},
                        const CallOptions& call = {}) const;

  /// Solves (Q + noise) x = rhs. For the log-determinant alone, give `rhs` no columns; that also
  /// builds the factorization ahead of later solves.
  SolveResult Solve(const Model& model, const Eigen::Ref<const Matrix>& rhs,
                    const SolveOptions& options = {}, const CallOptions& call = {}) const;

  /// `observations` has an entry per row of H; NaN marks a missing one.
  InvertResult Invert(const Model& model, const Survey& survey,
                      const Eigen::Ref<const Vector>& observations,
                      const InvertOptions& options = {}, const CallOptions& call = {}) const;

  /// The posterior mode, by Gauss-Newton steps. With a forward model, the survey has no
  /// measurement.
  NonlinearResult InvertNonlinear(const Model& model, const ForwardModel& forward,
                                  const Survey& survey,
                                  const Eigen::Ref<const Vector>& observations,
                                  const NonlinearOptions& options,
                                  const CallOptions& call = {}) const;

  /// The variance needs no data, only which rows of H (from 0) have no observation.
  VarianceResult PosteriorVariance(const Model& model, const Survey& survey,
                                   const std::vector<Index>& missing_rows = {},
                                   const CallOptions& call = {}) const;

  /// The model's points are the targets. `observations` has an entry per site; NaN if missing.
  InvertResult Krige(const Model& model, const Sites& sites,
                     const Eigen::Ref<const Vector>& observations,
                     const InvertOptions& options = {}, const CallOptions& call = {}) const;

  /// Fits the model's kernel and the noise, by restricted maximum likelihood.
  FitResult Fit(const Model& model, const Eigen::Ref<const Vector>& observations,
                const FitOptions& options = {}, const CallOptions& call = {}) const;

  /// Of values at the model's points, with NaN where they are missing.
  VariogramResult Variogram(const Model& model, const Eigen::Ref<const Vector>& observations,
                            const VariogramOptions& options = {},
                            const CallOptions& call = {}) const;

  ScoreResult ScoreSurveys(const Model& model, const std::vector<Survey>& candidates,
                           const ScoreOptions& options = {}, const CallOptions& call = {}) const;

  /// The leading eigenpairs of Q M φ = λ φ.
  EigenmodeResult Eigenmodes(const Model& model, const EigenmodeOptions& options,
                             const CallOptions& call = {}) const;

  /// Draws from N(s₀, Q).
  SampleResult Sample(const Model& model, const Draws& draws, const PriorMean& prior_mean = 0.0,
                      const CallOptions& call = {}) const;

  /// Runs a Kalman filter over `series`, a row per step with NaN where missing, and keeps nothing.
  FilterResult RunFilter(const Model& model, const FilterSetup& setup,
                         const Eigen::Ref<const Matrix>& series, const FilterOutputs& outputs = {},
                         const CallOptions& call = {}) const;
  FilterResult RunFilter(const Model& model, const FilterSetup& setup,
                         const Eigen::Ref<const Matrix>& series, const Schedule& schedule,
                         const FilterOutputs& outputs, const CallOptions& call) const;
  /// Fits the process covariance and the noise to a series. `fixed` is as in FitOptions. The
  /// residuals are those of each step's forecast, with the observations numbered step by step.
  FitResult FitFilter(const Model& model, const FilterSetup& setup,
                      const Eigen::Ref<const Matrix>& series, const Schedule& schedule = {},
                      const std::vector<std::string>& fixed = {},
                      const CallOptions& call = {}) const;

  /// Makes a filter that lives on the server, and that only this user can see.
  FilterResult CreateFilter(const std::string& name, const Model& model, const FilterSetup& setup,
                            const CallOptions& call = {}) const;
  /// `step` numbers the first row of `series`, from 1, and must be the filter's next. A repeat of
  /// the last call takes no step; any other number throws kConflict.
  FilterResult StepFilter(const std::string& name, Index step,
                          const Eigen::Ref<const Matrix>& series, const StepOptions& options = {},
                          const CallOptions& call = {}) const;
  /// The fields now, or forecast by `ahead` steps. The filter stays where it is.
  FilterResult ReadFilter(const std::string& name, const FilterOutputs& outputs = {},
                          Index ahead = 0, const CallOptions& call = {}) const;
  std::vector<FilterSummary> ListFilters() const;
  FilterSummary FindFilter(const std::string& name) const;
  void DeleteFilter(const std::string& name) const;
  /// These two are for an admin.
  std::vector<FilterSummary> ListAllFilters() const;
  void DeleteFilterOf(const std::string& owner, const std::string& name) const;

  /// Makes a job of the one call that `call` makes with the options it is given. Returns its name.
  std::string Detach(const std::function<void(const CallOptions&)>& call) const;
  /// Oldest first. `all_users` and `owner` are for an admin.
  std::vector<JobSummary> ListJobs(bool all_users = false) const;
  JobSummary FindJob(const std::string& name) const;
  /// Throws the job's own failure, or kConflict if it was cut off. See also CallOptions::job.
  JobResult WaitJob(const std::string& name, const CallOptions& call = {}) const;
  /// Stops a job if it runs, and deletes it with its results.
  void CancelJob(const std::string& name, const std::string& owner = {}) const;

  /// This user's, or for an admin everyone's, oldest first.
  std::vector<CallSummary> ListCalls() const;
  void CancelCall(const std::string& id) const;

  /// The entries that this user can see, most recently used first.
  std::vector<CacheEntry> ListEntries() const;
  /// `id` may be cut to 8 digits or more.
  EntryDetails DescribeEntry(const std::string& id) const;
  void PinEntry(const std::string& id) const;
  void UnpinEntry(const std::string& id) const;
  /// From memory and from the store.
  void EvictEntry(const std::string& id) const;

  /// Lets every user give `name` as Model::name. `model` must have no method or tolerance.
  PublishedModel PublishModel(const std::string& name, const Model& model,
                              const CallOptions& call = {}) const;
  std::vector<PublishedModel> ListModels() const;
  PublishedModel FindModel(const std::string& name) const;
  void DeleteModel(const std::string& name) const;

 private:
  std::shared_ptr<Link> link_;
};

}  // namespace hcov::client

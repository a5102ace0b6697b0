#pragma once

#include <memory>
#include <string>
#include <vector>

#include "client/cpp/cache.h"
#include "client/cpp/error.h"
#include "client/cpp/model.h"
#include "client/cpp/options.h"
#include "client/cpp/report.h"

namespace grpc {
class Channel;
}

namespace hcov::client {

struct Link;

struct InvertOptions {
  PriorMean prior_mean = 0.0;
  bool variance = false;  ///< Also return the posterior variance.
  /// Or "direct", or "iterative", which suits very many observations and gives no variance.
  std::string solver = "auto";
};

struct SolveOptions {
  Noise noise = 0.0;             ///< Added to Q. It may be negative.
  bool log_determinant = false;  ///< Also report log |det(Q + noise)|.
  std::string solver = "auto";   ///< Or "direct" or "iterative".
};

struct MatvecResult {
  Matrix y;
  Report report;
};

struct SolveResult {
  Matrix x;
  Report report;
};

struct InvertResult {
  Vector mean;
  Vector drift;     ///< Coefficients, in the order of report.drift_names.
  Vector variance;  ///< Empty unless asked for.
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

  /// Solves (Q + noise) x = rhs. For the log-determinant alone, give `rhs` no columns; that also
  /// builds the factorization ahead of later solves.
  SolveResult Solve(const Model& model, const Eigen::Ref<const Matrix>& rhs,
                    const SolveOptions& options = {}, const CallOptions& call = {}) const;

  /// `observations` has an entry per row of H; NaN marks a missing one.
  InvertResult Invert(const Model& model, const Survey& survey,
                      const Eigen::Ref<const Vector>& observations,
                      const InvertOptions& options = {}, const CallOptions& call = {}) const;

  /// The variance needs no data, only which rows of H (from 0) have no observation.
  VarianceResult PosteriorVariance(const Model& model, const Survey& survey,
                                   const std::vector<Index>& missing_rows = {},
                                   const CallOptions& call = {}) const;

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

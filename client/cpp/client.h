#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "client/cpp/error.h"
#include "client/cpp/model.h"
#include "client/cpp/report.h"

namespace grpc {
class Channel;
}

namespace hcov::client {

struct CallOptions {
  /// Called on the calling thread, with a fraction from 0 to 1 within each stage. If it throws,
  /// the call is cancelled and the exception passes on.
  std::function<void(std::string_view stage, double fraction)> on_progress = nullptr;
  /// Polled from another thread. Once it is true, the server stops and the call throws kCancelled.
  std::function<bool()> is_cancelled = nullptr;
};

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

/// A connection to hcovd. It uploads whatever the server lacks. Calls throw Error. Cheap to copy;
/// safe to share between threads.
class Client {
 public:
  /// `address` is HOST:PORT. The first call connects.
  explicit Client(const std::string& address);
  explicit Client(std::shared_ptr<grpc::Channel> channel);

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

 private:
  std::shared_ptr<grpc::Channel> channel_;
};

}  // namespace hcov::client

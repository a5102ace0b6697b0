#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "core/operator/covariance.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

/// The powers of ten that meet a tolerance, loosest first.
std::vector<double> DecadesFrom(double tolerance);

/// The cache entries of a model: its points, its operator, and the scaled operator around that.
/// Operators come in decades of tolerance. An exact format has the one decade 0. The factors of a
/// space-time model have the entries that they would have as models of their own.
class PriorLayers {
 public:
  /// `measurements` is the number of rows of H, or 0 for plain products.
  PriorLayers(Job& job, const ModelInput& model, Index measurements);

  const ModelInput& model() const { return model_; }
  Method method() const { return method_; }
  bool is_exact() const { return IsExact(method_) && (!time_ || IsExact(time_->method_)); }
  /// D and E, with their kernels' variances. Null unless the model is a space-time one.
  const PriorLayers* time_factor() const { return time_.get(); }
  const PriorLayers* space_factor() const { return space_.get(); }
  /// Names Q and its format, in whatever decade.
  const Key& key() const { return key_; }
  /// Names Q alone.
  const Key& matrix_key() const { return matrix_key_; }
  /// Overrides the choice of format, which for a space-time model is that of E.
  void SetMethod(Method method);

  /// The decades that meet an operator tolerance, loosest first.
  std::vector<double> Decades(double tolerance) const;
  /// The loosest of those in which the operator is in memory, or else on disk; failing that, the
  /// loosest.
  double ChooseDecade(double tolerance) const;

  /// Lists an entry that rests on this model.
  EntryInfo Describe(std::string kind, std::string_view detail, double tolerance) const;
  /// Keeps the operator's file from ageing while the operator is used through another entry.
  void MarkUsed(double decade) const;

  Cached<Covariance> GetCovariance(double decade) const;
  /// Only for a model with a kernel.
  Cached<Points> GetPoints() const;
  /// Empty for none.
  Vector Scale() const;

 private:
  /// `method` may be kAuto.
  PriorLayers(Job& job, const ModelInput& model, Index measurements, Method method, bool is_factor);

  void AddFactors(const SpaceTimeInput& factors, Index measurements);
  Method ResolveMethod(Index measurements) const;
  /// The keys of the operators that are worth waiting for: its own, or its compressed factors'.
  std::vector<Key> CostlyKeys(double decade) const;
  Cached<Covariance> GetKronecker(double decade) const;
  Key OperatorKey(double decade) const { return MakeKey("operator", unscaled_key_, decade); }
  double OperatorBytes(Method method, double decade) const;
  std::shared_ptr<const Covariance> MakeFromKernel(double decade) const;
  std::shared_ptr<const Covariance> MakeFromMatrix() const;
  Cached<Covariance> GetUnscaled(double decade) const;

  Job& job_;
  const ModelInput& model_;
  std::shared_ptr<const PriorLayers> time_;
  std::shared_ptr<const PriorLayers> space_;
  Method method_ = Method::kDense;
  bool few_products_ = false;
  double variance_ = 1;  ///< Kept out of the operator, so that a change of it costs no build.
  std::string description_ = "explicit matrix";
  Key points_key_;
  Key source_key_;
  Key matrix_key_;
  Key unscaled_key_;
  Key key_;
};

}  // namespace hcov::server

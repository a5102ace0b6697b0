#pragma once

#include <map>
#include <utility>

#include "core/model/parts.h"
#include "core/model/pieces.h"
#include "core/model/prior_source.h"
#include "core/operator/measurement_matrix.h"
#include "hcov/detail/covariance.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// The operators of a prior in one format. They come in decades of tolerance, and an exact format
/// has the one decade 0. The factors of a space-time prior have the entries that they would have as
/// priors of their own, and so have the members of a sum or of blocks.
class PriorParts : public PriorSource {
 public:
  /// `measurements` is the number of rows of H, or 0 for plain products.
  PriorParts(Resources& resources, const Prior& model, Index measurements);
  /// In another method than the prior's own, which may be kAuto.
  PriorParts(const PriorSource& source, Index measurements, Method method, bool is_factor = false);

  /// A prior without parts, and where its unknowns begin among those of the whole.
  struct Leaf {
    const PriorParts* prior;
    Index first;
  };
  std::vector<Leaf> Leaves() const;
  /// For a leaf: the decade that it has within the whole's, which is a tighter one if that is at
  /// hand. So a change to one part rebuilds no other. It answers the same every time.
  double DecadeWithin(double decade) const;
  /// For a leaf: the same formats, less the overall variance.
  PriorParts WithUnitVariance() const;

  /// None, unless the operator is made of them.
  std::span<const Piece> pieces() const {
    return pieces_ ? *pieces_.value : std::span<const Piece>();
  }

  /// For a space-time prior, that of E; for several parts, that of the one that counts most.
  Method method() const { return method_; }
  bool is_exact() const { return is_exact_; }
  /// Names Q and its format, in whatever decade.
  const Key& key() const { return key_; }

  /// The decades that meet an operator tolerance, loosest first.
  std::vector<double> Decades(double tolerance) const;
  /// The loosest of those in which the operator is in memory, or else on disk; failing that, the
  /// loosest.
  double ChooseDecade(double tolerance) const;
  /// Whether the operator is in memory or on disk.
  bool IsAtHand(double decade) const;
  /// An operator tolerance with which to begin an inversion, from the inputs alone.
  double GuessTolerance(const MeasurementMatrix& measurement, const Noise& noise) const;

  EntryInfo Describe(std::string kind, std::string_view detail, double tolerance) const {
    return PriorSource::Describe(std::move(kind), detail, method_, tolerance);
  }

  /// Keeps the operator's file from ageing while the operator is used through another entry.
  void MarkUsed(double decade) const;
  Cached<Covariance> GetCovariance(double decade) const;

  /// Gives `answer` ever tighter operators, from the tolerance `first` on, until the error that it
  /// returns is within `tolerance`. Returns the last error, and the bytes that the operator holds.
  std::pair<double, std::size_t> RefineOperator(
      double tolerance, double first, const std::function<double(const Covariance&)>& answer) const;

  /// What an operator of this prior takes to project on so many rows of an H.
  double ProjectingBytes(const Covariance& covariance, Index rows, bool is_dense = false) const;

 private:
  void AddFactors(const SpaceTime& factors, Index measurements, Method method);
  void AddMembers(Index measurements, Method method);
  void AddPieces(Index measurements, Method method);
  Method ResolveMethod(Index measurements) const;
  /// The keys of the operators that are worth waiting for: its own, or its compressed factors'.
  std::vector<Key> CostlyKeys(double decade) const;
  Key OperatorKey(double decade) const { return MakeKey("operator", format_key_, decade); }
  double OperatorBytes(Method method, double decade) const;
  double LargestVariance() const;
  std::shared_ptr<const Covariance> MakeFromKernel(double decade) const;
  std::shared_ptr<const Covariance> MakeFromMatrix() const;
  Cached<Covariance> GetKronecker(double decade) const;
  Cached<Covariance> GetPieces(double decade) const;
  Cached<Covariance> GetJoined(double decade) const;
  Cached<Covariance> GetUnscaled(double decade) const;

  std::shared_ptr<const PriorParts> time_;
  std::shared_ptr<const PriorParts> space_;
  std::vector<std::shared_ptr<const PriorParts>> members_;
  Cached<std::vector<Piece>> pieces_;
  std::vector<std::shared_ptr<const PriorParts>> of_pieces_;
  mutable std::map<double, double> decades_within_;
  Index measurements_;
  Method asked_;
  bool is_exact_ = true;
  Method method_ = Method::kDense;
  bool few_products_ = false;
  Key format_key_;  ///< Without the overall variance and the scale.
  Key key_;
};

}  // namespace hcov

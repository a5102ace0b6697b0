#pragma once

#include "core/base/archive.h"
#include "core/model/survey_parts.h"
#include "hcov/detail/projection.h"

namespace hcov {

/// H Q Hᵀ serves only with an operator that has the same error as the one it came from, which may
/// since have been dropped and rebuilt. The measured error tells one operator from another.
void WriteSignature(const Covariance& covariance, Writer& writer);
bool MatchesSignature(const Covariance& covariance, Reader& reader);

/// The projections of a prior on a survey's H, each in the decade of the operator beneath it. They
/// are among the survey's resources. It refers to both.
class ProjectionParts {
 public:
  /// `given` is the lower triangle of H Q Hᵀ, if that was formed elsewhere.
  ProjectionParts(const PriorParts& prior, const SurveyParts& survey,
                  std::optional<Array> given = {});

  const Key& key() const { return key_; }

  /// The decade that meets an operator tolerance with the least building.
  double ChooseDecade(double tolerance) const;
  /// The tightest of those decades in which the entry `kind` of `key` is at hand.
  std::optional<double> TightestAtHand(std::string_view kind, const Key& key,
                                       double tolerance) const;

  Cached<Projection> Get(double decade) const;
  /// The peak memory of forming one.
  double BuildBytes(const Covariance& q, const MeasurementMatrix& h) const;
  /// Keeps the files of the projection and its operator from ageing.
  void MarkUsed(double decade) const;

  /// Lists an entry that rests on a projection.
  EntryInfo Describe(std::string kind, double decade) const;

 private:
  /// Of a prior without parts and with a variance of 1, so that no variance costs a new one.
  Cached<Matrix> GetOfTerm(const PriorParts::Leaf& leaf, const MeasurementMatrix& h,
                           double decade) const;
  Projection::Summed AddUpTerms(const MeasurementMatrix& h, double decade) const;

  const PriorParts& prior_;
  const SurveyParts& survey_;
  Resources& resources_;
  std::optional<Array> given_;
  Key key_;
};

}  // namespace hcov

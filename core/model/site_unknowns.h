#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

namespace hcov {

/// A problem in which the places of all Sites have become unknowns, each after those of its part.
struct SitesAsUnknowns {
  /// For a checked prior, and a survey that has passed CheckSurvey as a Joint.
  SitesAsUnknowns(Resources& resources, Prior model, const Survey& given, Data given_data);

  Prior prior;
  Prior paired;  ///< The same, with the factors that a fit needs.
  Survey survey;
  Data data;
  Indices kept;  ///< Where each of the original unknowns now is.
};

/// The same, but the sites of a survey that has nothing else take the place of the unknowns. The
/// prior comes back paired.
void MoveToSites(Resources& resources, Prior& prior, Survey& survey, Data& data);

}  // namespace hcov

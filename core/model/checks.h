#pragma once

#include <set>

#include "core/base/error.h"
#include "core/model/parts.h"
#include "hcov/detail/model.h"

// The checks that come before any job: all shapes agree, and every point is in a zone.

namespace hcov {

/// The default tolerances.
inline constexpr double kAlgebraTolerance = 1e-6;
inline constexpr double kInferenceTolerance = 1e-4;

/// With its tolerance filled in, and handed down to its factors along with its method.
Prior Checked(Prior prior, double default_tolerance);

/// "unknown", and for a space-time prior how those are numbered.
std::string UnknownUnit(const Prior& prior);

/// Refuses all but a vector with `size` entries, one per `unit`.
void CheckColumn(std::string_view field, const std::optional<Array>& array, Index size,
                 std::string_view unit);
/// These need a row, and a column, per unknown.
void CheckVectors(std::string_view field, const Array& array, const Prior& prior);
void CheckMatrix(std::string_view field, const AnyMatrix& matrix, const Prior& prior);

void CheckNoise(const NoiseModel& noise, Index rows, std::string_view unit);
void CheckPriorMean(const Values& mean, const Prior& prior);

/// H, if it is a matrix.
std::optional<AnyMatrix> MatrixOf(const Measurement& measurement);
/// The number of observations.
Index RowsOf(const Measurement& measurement, const Prior& prior);

Index RowsOf(const Joint::Piece& piece);
Measurement MeasurementOf(const Joint::Piece& piece);
Joint AsJoint(const Measurement& measurement);
/// Whether it has values at other places than the unknowns.
bool HasSites(const Measurement& measurement);

/// For a survey whose H is made of matrices and rays.
void CheckLinearSurvey(const Survey& survey, const Prior& prior);
/// For any survey, and its data.
void CheckSurvey(const Survey& survey, const Data& data, const Prior& prior);

/// Distances on the sphere are those of a space of three dimensions.
int DimensionOfDistances(const Field& field);

/// Whether every kernel in it is an ordinary covariance, not a generalized one.
bool HasPriorVariance(const Prior& prior);
/// Refuses one that has none. `who` reads "modes need".
void RequireOrdinary(const Prior& prior, std::string_view who);

/// For a term with a kernel in space, whose `points` are called so.
void CheckSiteColumns(const Sites& sites, const Prior& term, std::string_view points);
/// Refuses a label that no zone has.
void CheckLabels(std::string_view field, const Array& labels, const std::set<double>& known);

/// Runs `work` on the covariance of the noise, so that its errors name the noise.
template <typename Work>
auto InNoise(const Work& work) {
  return Member{.prior = {}, .path = {"noise"}}.Blamed(work);
}

/// The same error, as one of the time factor.
Error OfTimeFactor(const Error& error);

/// Runs `work` on a time factor, so that a refusal names time_kernel or time_covariance rather than
/// the field of the factor in space.
template <typename Work>
auto InTime(const Work& work) {
  try {
    return work();
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kInvalidArgument) throw;
    throw OfTimeFactor(error);
  }
}

}  // namespace hcov

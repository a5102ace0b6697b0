#include "server/rpc/aggregates.h"

#include "hcov/v1/aggregate.pb.h"
#include "server/rpc/decode.h"

namespace hcov::server {
namespace {

GroupsInput DecodeGroups(const ArrayDecoder& arrays, const v1::Groups& groups,
                         const ModelInput& model) {
  const SpaceTimeInput* factors = model.factors();
  Require(factors != nullptr || !(groups.has_windows() || groups.has_durations()),
          "{}: given, but the model has no times", groups.has_windows() ? "windows" : "durations");
  const Index points = factors != nullptr ? factors->space->size() : model.size();
  const Index times = factors != nullptr ? factors->time->size() : 1;
  GroupsInput input;
  if (groups.has_regions())
    input.regions = arrays.Column("regions", groups.regions(), points, "point");
  if (groups.has_areas()) input.areas = arrays.Column("areas", groups.areas(), points, "point");
  if (groups.has_windows())
    input.windows = arrays.Column("windows", groups.windows(), times, "time");
  if (groups.has_durations()) {
    input.durations = arrays.Column("durations", groups.durations(), times, "time");
  }
  return input;
}

}  // namespace

AggregatesInput DecodeAggregates(const ArrayDecoder& arrays, const v1::Aggregates& aggregates,
                                 const ModelInput& model) {
  const bool with_covariance = !aggregates.skip_covariance();
  if (aggregates.has_groups()) {
    return {DecodeGroups(arrays, aggregates.groups(), model), with_covariance};
  }
  Require(aggregates.has_matrix(), "aggregates: empty; give a matrix or groups");
  MatrixInput matrix = DecodeMatrix(arrays, "aggregates", aggregates.matrix(), model);
  Require(matrix.rows > 0, "aggregates: 0 rows; there must be at least one");
  return {std::move(matrix), with_covariance};
}

}  // namespace hcov::server

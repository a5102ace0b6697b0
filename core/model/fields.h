#pragma once

#include "hcov/detail/model.h"

// A Field has several tables with a row per point. These keep them in step.

namespace hcov {

/// The prior in space of one without parts: itself, or a factor.
const Prior& SpaceOf(const Prior& term);
const Prior& SpaceOf(Prior&&) = delete;
/// The same prior with another field in space.
Prior WithField(Prior term, Field field);
/// Null unless it is a kernel that is confined to one.
const Zone* ZoneOf(const Prior& term);
/// 1 for the points in the zone, and 0 for the others.
Vector IndicatorOf(const Zone& zone);

/// Its points, with their marks. Refuses bad values.
Points PointsOf(const Field& field);

Field SomeOf(Field field, IndexSpan rows);
/// The points of `first` and then those of `second`, which must have the same tables.
Field Joined(Field first, const Field& second);

bool AreSame(const std::optional<Array>& a, const std::optional<Array>& b);
/// Whether they have the same points, lengths and angles.
bool HaveSamePoints(const Field& a, const Field& b);

}  // namespace hcov

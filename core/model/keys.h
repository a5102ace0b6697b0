#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"

// Cache keys of the values in hcov/detail/model.h. Each is made from a structured binding of all
// the members, so a new member does not compile until it is in the key.

namespace hcov {

/// The SHA-256 of its values in column-major order.
std::string ContentDigest(Resources& resources, const Array& array);

/// Equal values have one key, however their arrays travelled.
Key KeyOf(Resources& resources, const Array& array);
Key KeyOf(Resources& resources, const std::optional<Array>& array);
Key KeyOf(Resources& resources, const Values& values);
Key KeyOf(Resources& resources, const Trend& trend);
Key KeyOf(Resources& resources, const Groups& groups);
Key KeyOf(const Grid& grid);
/// `field` names it in the refusal of faulty pieces, which must not share the key of a sound whole.
Key KeyOf(Resources& resources, std::string_view field, const AnyMatrix& matrix);

}  // namespace hcov

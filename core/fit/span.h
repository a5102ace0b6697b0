#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// The distances among points, in all of their axes or in some.
struct Span {
  double extent = 0;         ///< The diagonal of the box around them.
  double spacing = 0;        ///< The median distance to the nearest other place.
  double least_spacing = 0;  ///< That of the closest tenth.
};

Span MeasureSpan(ConstMatrixRef positions);

}  // namespace hcov

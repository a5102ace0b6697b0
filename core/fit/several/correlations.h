#pragma once

#include <string>
#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

/// The correlations in a matrix B of coregionalization. Each coordinate is the arcsine of a partial
/// correlation, so that any values give a positive semidefinite matrix.
class Correlations {
 public:
  /// A variable whose variance is 0 takes no part. Unless `is_free`, there are no coordinates.
  Correlations(const Matrix& given, bool is_free);

  /// At 90° the likelihood would have no slope to leave by.
  static constexpr double kBound = 1.57;

  Index size() const { return std::ssize(pairs_); }
  /// The two variables of each coordinate, the earlier first.
  const std::vector<std::pair<Index, Index>>& pairs() const { return pairs_; }
  Vector Written() const;
  Matrix At(ConstVectorRef x) const;

 private:
  Matrix given_;
  std::vector<std::pair<Index, Index>> pairs_;
};

}  // namespace hcov

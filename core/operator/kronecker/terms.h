#pragma once

#include <functional>
#include <limits>
#include <vector>

#include "core/operator/kronecker/lists.h"
#include "core/operator/kronecker/time_axis.h"
#include "hcov/detail/sparse.h"

// A row over times × points is a sum of terms, each a profile in time ⊗ a pattern in space. A slice
// is the term of one time, and a track that of one point; a separable row is a single term.

namespace hcov::kronecker {

/// What forming and scaling a product of two factors can leave in four entries.
inline constexpr double kRounding = 16 * std::numeric_limits<double>::epsilon();

struct RowShape {
  Index row = 0;
  Index entries = 0;
  Index slices = 0;
  Index tracks = 0;
  Index first_step = 0;
  Index last_step = 0;
  bool separable = false;  ///< To rounding.

  Index fewest_terms() const { return separable ? 1 : std::min(slices, tracks); }
};

/// Some rows of a sparse matrix, none of them empty.
struct Operand {
  const SparseMatrix* matrix = nullptr;
  std::vector<RowShape> rows = {};
  /// In ascending order, every point that the rows touch, and perhaps others.
  Indices points = {};

  Index size() const { return std::ssize(rows); }
};

/// The rows of `matrix` in [begin, end).
Operand Survey(const SparseMatrix& matrix, Index begin, Index end, const TimeAxis& time);

struct Terms {
  Indices starts = {0};  ///< Of each row's terms.
  Indices rows;          ///< Of each term, among the operand's.
  Lists profiles;        ///< Over steps.
  Lists patterns;        ///< Over places in a list of points.

  Index size() const { return std::ssize(rows); }
  Index step_of_slice(Index term) const { return profiles.index[term]; }
};

/// Each row in its fewest terms, over the operand's points.
Terms FewestTerms(const Operand& operand, const TimeAxis& time);

/// Each row's slices, cut to the given points.
Terms Slices(const Operand& operand, IndexSpan points, const TimeAxis& time);

/// For each row, the sum of its patterns, each times weight(term).
Lists SumPatterns(const Terms& terms, Index points, const std::function<double(Index)>& weight);

/// The slices of each step, in the order of their rows.
class SlicesByStep {
 public:
  SlicesByStep(const Terms& slices, Index steps);
  IndexSpan operator[](Index step) const {
    return IndexSpan(slices_).subspan(starts_[step], starts_[step + 1] - starts_[step]);
  }

 private:
  Indices starts_;
  Indices slices_;
};

/// Where a product is added: a matrix or its transpose, indexed by RowShape::row on both sides.
struct Output {
  double* data;
  Index left_stride;
  Index right_stride;

  double& operator()(Index left, Index right) const {
    return data[left * left_stride + right * right_stride];
  }
  Output Transposed() const { return {data, right_stride, left_stride}; }
};

}  // namespace hcov::kronecker

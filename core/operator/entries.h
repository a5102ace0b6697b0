#pragma once

#include <memory>

#include "core/geometry/cluster_tree.h"
#include "core/kernel/evaluator.h"
#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// The exact entries of a symmetric matrix: what every fast format is checked against.
class Entries {
 public:
  virtual ~Entries() = default;

  virtual Index size() const = 0;
  virtual std::size_t bytes() const = 0;
  virtual RowMatrix Block(IndexSpan rows, IndexSpan columns) const = 0;
  virtual Vector Diagonal() const = 0;
  /// The size of each unknown, relative to the largest: its standard deviation if it has one. An
  /// error divided by it is the same in any units.
  virtual Vector Scales() const;
  /// Whether the kernel's lengths change from one point to the next.
  virtual bool HasLocalLengths() const { return false; }

  /// The given rows of the exact product with x. Rows of x that are zero cost nothing.
  Matrix MultiplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const;
  /// Block(rows, columns) * x.
  Matrix MultiplyBlock(IndexSpan rows, IndexSpan columns, ConstMatrixRef x,
                       const Context& context) const;
  /// All of the matrix.
  Matrix Whole(const Context& context) const;
  /// The 2-norm of a typical row about its own mean, from a sample.
  double TypicalRowNorm() const;
};

/// A kernel on a set of points. Formats are built in the evaluator's frame, whose rounding Block
/// does not share.
class KernelEntries final : public Entries {
 public:
  KernelEntries(const Points& points, const Kernel& kernel);

  Index size() const override { return frame_points_.rows(); }
  std::size_t bytes() const override { return BytesOf(frame_points_) + BytesOf(exact_points_); }
  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override;
  Vector Diagonal() const override;
  bool HasLocalLengths() const override { return evaluator_.has_ellipsoids_only(); }

  const KernelEvaluator& evaluator() const { return evaluator_; }
  /// The points in the evaluator's frame, in the caller's order.
  const Matrix& frame_points() const { return frame_points_; }
  /// The same without their marks.
  ConstMatrixRef places() const { return frame_points_.leftCols(evaluator_.dimension()); }
  ClusterTree Tree(Index leaf_size, const Context& context = {}) const {
    return {frame_points_, leaf_size, context, evaluator_.dimension()};
  }

 private:
  KernelEvaluator evaluator_;
  KernelEvaluator exact_;
  Matrix frame_points_;
  Matrix exact_points_;  ///< Empty if the evaluator's own frame is exact.
};

}  // namespace hcov

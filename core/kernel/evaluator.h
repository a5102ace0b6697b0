#pragma once

#include <memory>

#include "hcov/detail/kernel.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/points.h"

namespace hcov {

/// Points stored axis by axis: coordinate `a` of point `i` is data[a * stride + i].
struct PointView {
  const double* data = nullptr;
  Index size = 0;
  Index stride = 0;

  PointView(const double* first, Index count, Index axis_stride)
      : data(first), size(count), stride(axis_stride) {}
  // NOLINTNEXTLINE(google-explicit-constructor): a view of a matrix with a row per point.
  PointView(const Matrix& points) : PointView(points.data(), points.rows(), points.rows()) {}

  PointView Slice(Index begin, Index count) const { return {data + begin, count, stride}; }
};

/// The value at distance zero of a kernel without tables.
double AtZero(const Kernel& kernel);

struct KernelProgram;

/// Evaluates a kernel a block at a time with SIMD. It works in a frame of its own, a linear image
/// of space in which the leading term is isotropic. Cheap to copy; safe to share between threads.
class KernelEvaluator {
 public:
  /// For the space that `points` live in. Refuses a kernel that does not suit it.
  KernelEvaluator(const Kernel& kernel, const Points& points);

  /// The same kernel in a frame that rounds no position, for entries to check others against.
  static KernelEvaluator Exact(const Kernel& kernel, const Points& points);
  bool is_exact() const;

  /// The axes of the frame: 3 on the sphere, and one more if the kernel reads times.
  int dimension() const;
  /// The columns of a point in the frame: its axes, and then its other marks.
  int width() const;
  /// Whether an entry depends on the offset between two places alone.
  bool is_stationary() const;
  /// Whether the marks that it reads are ellipsoids, and nothing else.
  bool has_ellipsoids_only() const;

  /// Maps points into the frame, a row each.
  Matrix ToFrame(const Points& points) const;
  /// The same for positions, and for their differences. The kernel must be stationary.
  Matrix ToFrame(ConstMatrixRef positions) const;
  Matrix OffsetsToFrame(ConstMatrixRef offsets) const;

  /// out[i * stride + j] = k(rows[i], columns[j]), for points in the frame.
  void Fill(PointView rows, PointView columns, double* out, Index stride) const;
  RowMatrix Block(PointView rows, PointView columns) const;

  /// The value on the diagonal, and the share of it that nugget terms add. Where the kernel is not
  /// stationary, those count as any other term. Tables must give all classes one variance.
  double AtZero() const;
  double nugget() const;
  KernelEvaluator WithoutNugget() const;

  /// Frame distance over which the kernel, less its nugget, is analytic even across the origin;
  /// zero if it has a kink there.
  double analytic_radius() const;
  /// False if the kernel has a kink away from the origin, as `spherical` has at its range.
  bool smooth_away_from_origin() const;
  /// Frame distance beyond which the kernel is exactly zero; infinite for most.
  double support_radius() const;

 private:
  KernelEvaluator(const Kernel& kernel, const Points& points, bool exact);

  std::shared_ptr<const KernelProgram> program_;
};

}  // namespace hcov

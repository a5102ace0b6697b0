// DecomposeSymmetric. A large matrix goes through the three stages of LAPACK's dsyevd, in steps
// that the threads share and that are short enough for a cancellation to be seen.

#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "core/base/lapack.h"
#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"

// The steps have no C interface.
// NOLINTBEGIN(readability-identifier-naming)
extern "C" {
void dlatrd_(const char* triangle, const int* n, const int* width, double* a, const int* a_stride,
             double* beside, double* scales, double* w, const int* w_stride, std::size_t length);
void dlaed2_(int* kept, const int* n, const int* upper, double* values, double* vectors,
             const int* stride, int* order, double* rho, double* z, double* poles, double* weights,
             double* packed, int* work, int* packed_order, int* more_work, int* counts,
             int* status);
void dlaed4_(const int* n, const int* number, const double* poles, const double* weights,
             double* distances, const double* rho, double* root, int* status);
}
// NOLINTEND(readability-identifier-naming)

namespace hcov {
namespace {

using lapack::Countable, lapack::Int, lapack::kTile, lapack::RequireDecomposable, lapack::Stride;

constexpr Index kLargestWhole = 2 * kTile;

void RequireDecomposed(int status) {
  if (status == 0) return;
  Fail(ErrorCode::kNumerical, "an eigendecomposition failed; rescale the points or the kernel");
}

// Leaves the reflections below the subdiagonal of `a`.
void Tridiagonalize(Matrix& a, Vector& diagonal, Vector& beside, Vector& scales,
                    const Context& context) {
  const int stride = Int(a.rows());
  Matrix w(stride, 32);
  for (int done = 0; done < stride;) {
    const int n = stride - done;
    // Each column of a panel reads the whole triangle.
    const int width = std::min(n, Int(std::clamp<Index>((Index{1} << 30) / n / n, 2, w.cols())));
    dlatrd_("L", &n, &width, &a(done, done), &stride, &beside[done], &scales[done], w.data(),
            &stride, 1);
    diagonal.segment(done, width) = a.diagonal().segment(done, width);
    const Index rest = n - width;
    Matrix left(rest, 2 * width);
    Matrix right(rest, 2 * width);
    left << a.block(done + width, done, rest, width), w.block(width, 0, rest, width);
    right << left.rightCols(width), left.leftCols(width);
    ParallelPieces(rest, kTile / 2, [&](Index first, Index count) {
      context.ThrowIfCancelled();
      a.bottomRightCorner(rest - first, rest - first).leftCols(count).noalias() -=
          left.bottomRows(rest - first) * right.middleRows(first, count).transpose();
    });
    done += width;
  }
}

// The eigenvalues of diag(poles) + rho w wᵀ. Its vectors, with their rows in `order`, go to `q`.
Vector DecomposeRankOne(const Vector& poles, Vector w, double rho, const std::vector<int>& order,
                        MatrixRef q, const Context& context) {
  const int n = Int(q.rows());
  Vector roots(n);
  ParallelFor(n, [&](Index j) {
    context.ThrowIfCancelled();
    const int number = Int(j + 1);
    int status = 0;
    dlaed4_(&n, &number, poles.data(), w.data(), q.col(j).data(), &rho, &roots[j], &status);
    RequireDecomposed(status);
  });
  // Up to order 2, LAPACK has returned the vectors, and else the distances from poles to roots. The
  // weights for which those roots are exact give orthogonal vectors (Gu and Eisenstat 1995).
  ParallelPieces(n > 2 ? n : 0, kTile, [&](Index first, Index count) {
    context.ThrowIfCancelled();
    Eigen::ArrayXd squares = -q.diagonal().segment(first, count);
    Eigen::ArrayXd ratios(count);
    for (Index j = 0; j < n; ++j) {
      ratios =
          q.col(j).segment(first, count).array() / (poles.segment(first, count).array() - poles[j]);
      if (j >= first && j < first + count) ratios[j - first] = 1;
      squares *= ratios;
    }
    w.segment(first, count) = squares.sqrt() * w.segment(first, count).array().sign();
  });
  ParallelFor(n, [&](Index j) {
    context.ThrowIfCancelled();
    Vector column = q.col(j);
    if (n > 2) column = w.head(n).cwiseQuotient(column).stableNormalized();
    for (Index i = 0; i < n; ++i) q(i, j) = column[order[i] - 1];
  });
  return roots;
}

// Counted from 1, as LAPACK does.
void OrderAscending(ConstVectorRef values, std::span<int> order) {
  std::iota(order.begin(), order.end(), 1);
  std::ranges::stable_sort(order, {}, [&](int i) { return values[i - 1]; });
}

// Cuppen's divide and conquer, for a tridiagonal matrix with entries of about 1. `vectors` must be
// zero, and `work` at least as large. The values come in no order.
// NOLINTNEXTLINE(misc-no-recursion): the order halves.
void DecomposeTridiagonal(Eigen::Ref<Vector> values, Eigen::Ref<Vector> beside, MatrixRef vectors,
                          Matrix& work, const Context& context) {
  context.ThrowIfCancelled();
  const int n = Int(values.size());
  const int stride = Stride(vectors);
  std::vector<int> indices(5 * n + 3);
  if (n <= kLargestWhole) {
    RequireDecomposed(LAPACKE_dstedc_work(LAPACK_COL_MAJOR, 'I', n, values.data(), beside.data(),
                                          vectors.data(), stride, work.data(), Int(work.size()),
                                          indices.data(), Int(std::ssize(indices))));
    return;
  }
  const int upper = n / 2;
  const int lower = n - upper;
  double rho = beside[upper - 1];
  values.segment(upper - 1, 2).array() -= std::abs(rho);
  DecomposeTridiagonal(values.head(upper), beside.head(upper), vectors.topLeftCorner(upper, upper),
                       work, context);
  DecomposeTridiagonal(values.tail(lower), beside.tail(lower),
                       vectors.bottomRightCorner(lower, lower), work, context);

  // The vectors that the coupling leaves as they are go to the end, and the others to `work`.
  const auto part = [&](Index k) { return std::span(indices).subspan(k * n, n); };
  OrderAscending(values.head(upper), part(0).first(upper));
  OrderAscending(values.tail(lower), part(0).last(lower));
  Vector z(n);
  z << vectors.row(upper - 1).head(upper).transpose(), vectors.row(upper).tail(lower).transpose();
  Vector poles(n);
  Vector weights(n);
  std::vector<int> order(n);
  int* const counts = part(3).data();  // Of vectors in the upper half, in both, and in the lower.
  int kept = 0;
  int status = 0;
  dlaed2_(&kept, &n, &upper, values.data(), vectors.data(), &stride, part(0).data(), &rho, z.data(),
          poles.data(), weights.data(), work.data(), part(1).data(), order.data(), part(2).data(),
          counts, &status);
  RequireDecomposed(status);
  if (kept == 0) return;
  values.head(kept) =
      DecomposeRankOne(poles, weights, rho, order, vectors.topLeftCorner(kept, kept), context);
  const Eigen::Map<const Matrix> above(work.data(), upper, counts[0] + counts[1]);
  const Eigen::Map<const Matrix> below(work.data() + above.size(), lower, counts[1] + counts[2]);
  ParallelPieces(kept, n > 8192 ? kTile / 4 : kTile, [&](Index first, Index count) {
    context.ThrowIfCancelled();
    const Matrix own = vectors.block(0, first, kept, count);
    vectors.block(0, first, upper, count).noalias() = above * own.topRows(above.cols());
    vectors.block(upper, first, lower, count).noalias() = below * own.bottomRows(below.cols());
  });
}

// Wide blocks of reflections, I − Y T Yᵀ, are applied from the last to the first.
void ApplyReflections(Matrix& reflections, const Vector& scales, MatrixRef a,
                      const Context& context) {
  const Index n = a.rows();
  constexpr Index kWidth = kTile / 2;
  const Index blocks = (n - 2) / kWidth + 1;
  std::vector<Matrix> triangles(blocks);
  const auto block_at = [&](Index k) {
    const Index first = k * kWidth;
    return reflections.block(first + 1, first, n - first - 1, std::min(kWidth, n - first - 1));
  };
  ParallelFor(blocks, [&](Index k) {
    context.ThrowIfCancelled();
    auto y = block_at(k);
    y.topRows(y.cols()).triangularView<Eigen::StrictlyUpper>().setZero();
    y.diagonal().setOnes();
    triangles[k].setZero(y.cols(), y.cols());
    LAPACKE_dlarft_work(LAPACK_COL_MAJOR, 'F', 'C', Int(y.rows()), Int(y.cols()), y.data(), Int(n),
                        &scales[k * kWidth], triangles[k].data(), Int(y.cols()));
  });
  ParallelPieces(n, std::min(n / (2 * ThreadCount()) + 1, 2 * kTile),
                 [&](Index first, Index count) {
                   for (Index k = blocks - 1; k >= 0; --k) {
                     context.ThrowIfCancelled();
                     const auto y = block_at(k);
                     auto own = a.block(n - y.rows(), first, y.rows(), count);
                     own.noalias() -= y * Matrix(triangles[k] * Matrix(y.transpose() * own));
                   }
                 });
}

Vector DecomposeInSteps(MatrixRef a, const Context& context) {
  const Index n = a.rows();
  double largest = 0;
  for (Index j = 0; j < n; ++j)
    largest = std::max(largest, a.col(j).tail(n - j).cwiseAbs().maxCoeff());
  const double unit = std::isnormal(largest) ? std::exp2(std::ilogb(largest)) : 1;
  Matrix reflections = LargeMatrix(n, n);
  ParallelFor(n, [&](Index j) {
    context.ThrowIfCancelled();
    reflections.col(j) << Vector::Zero(j), a.col(j).tail(n - j) / unit;
    a.col(j).setZero();
  });
  Vector values(n);
  Vector beside(n);
  Vector scales(n);
  Tridiagonalize(reflections, values, beside, scales, context);
  Matrix work = LargeMatrix(n + 5, n);
  DecomposeTridiagonal(values, beside, a, work, context);
  ApplyReflections(reflections, scales, a, context);

  std::vector<int> order(n);
  OrderAscending(values, order);
  Vector ascending(n);
  ParallelFor(n, [&](Index j) {
    context.ThrowIfCancelled();
    ascending[j] = unit * values[order[j] - 1];
    reflections.col(j) = a.col(order[j] - 1);
  });
  ParallelFor(n, [&](Index j) { a.col(j) = reflections.col(j); });
  return ascending;
}

}  // namespace

Vector DecomposeSymmetric(MatrixRef a, const Context& context) {
  const Index n = a.rows();
  Vector values(n);
  if (n == 0) return values;
  for (Index j = 0; j < n; ++j) RequireDecomposable(AreFinite(a.col(j).tail(n - j)));
  // dsyevd's own query overflows from an order of 32,767. Small orders gain from room for blocks.
  const auto order = static_cast<double>(n);
  const Index room = Countable(1 + 70 * order + 2 * order * order + 65 * 64, n);
  if (n > kLargestWhole) return DecomposeInSteps(a, context);
  Vector work(room);
  std::vector<int> indices(3 + 5 * n);
  RequireDecomposed(LAPACKE_dsyevd_work(LAPACK_COL_MAJOR, 'V', 'L', Int(n), a.data(), Stride(a),
                                        values.data(), work.data(), Int(room), indices.data(),
                                        Int(std::ssize(indices))));
  return values;
}

}  // namespace hcov

// What the marks of points do to a block of entries. Included once per Highway target.

#if defined(HCOV_KERNEL_MARKS_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef HCOV_KERNEL_MARKS_INL_H_
#undef HCOV_KERNEL_MARKS_INL_H_
#else
#define HCOV_KERNEL_MARKS_INL_H_
#endif

#include <hwy/highway.h>

#include <algorithm>

#include "core/kernel/evaluator.h"

HWY_BEFORE_NAMESPACE();
namespace hcov::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

/// The same points, from one of their columns on.
HWY_INLINE PointView From(PointView points, int column) {
  return {points.data + column * points.stride, points.size, points.stride};
}

/// For a row and a vector of columns with S = (Σᵢ + Σⱼ) / 2: `form` is δᵀ adj(S) δ.
template <int kDimension, typename D>
HWY_INLINE void LocalForm(D d, PointView rows, PointView columns, int column, Index i, Index j,
                          hn::Vec<D>& form, hn::Vec<D>& determinant) {
  const auto delta = [&](int a) HWY_ATTR {
    return hn::Sub(hn::LoadU(d, From(columns, a).data + j), hn::Set(d, From(rows, a).data[i]));
  };
  const auto s = [&](int k) HWY_ATTR {
    return hn::Add(hn::LoadU(d, From(columns, column + k).data + j),
                   hn::Set(d, From(rows, column + k).data[i]));
  };
  const auto minor = [](auto a, auto b, auto c, auto e)
                         HWY_ATTR { return hn::NegMulAdd(c, e, hn::Mul(a, b)); };
  const auto x = delta(0);
  const auto xx = s(0);
  if constexpr (kDimension == 1) {
    form = hn::Mul(x, x);
    determinant = xx;
  } else if constexpr (kDimension == 2) {
    const auto y = delta(1);
    const auto xy = s(1);
    const auto yy = s(2);
    form = hn::MulAdd(x, minor(yy, x, xy, y), hn::Mul(y, minor(xx, y, xy, x)));
    determinant = minor(xx, yy, xy, xy);
  } else {
    // Eliminating x first keeps the rounding that of a Cholesky factorization.
    const auto xy = s(1);
    const auto xz = s(3);
    const auto yy = minor(xx, s(2), xy, xy);
    const auto yz = minor(xx, s(4), xy, xz);
    const auto zz = minor(xx, s(5), xz, xz);
    const auto y = minor(xx, delta(1), xy, x);
    const auto z = minor(xx, delta(2), xz, x);
    const auto inverse = hn::Div(hn::Set(d, 1), xx);
    determinant = hn::Mul(minor(yy, zz, yz, yz), inverse);
    const auto rest = hn::MulAdd(y, minor(zz, y, yz, z), hn::Mul(z, minor(yy, z, yz, y)));
    form = hn::Mul(hn::MulAdd(hn::Mul(x, x), determinant, hn::Mul(rest, inverse)), inverse);
  }
}

/// δᵀ S⁻¹ δ, and the factor det(Σᵢ)^¼ det(Σⱼ)^¼ det(S)^−½, for a vector of columns.
template <int kDimension, typename D>
HWY_INLINE void LocalSquare(D d, PointView rows, PointView columns, int column, Index i, Index j,
                            hn::Vec<D>& square, hn::Vec<D>& factor) {
  const int last = column + kDimension * (kDimension + 1) / 2;
  hn::Vec<D> determinant;
  LocalForm<kDimension>(d, rows, columns, column, i, j, square, determinant);
  const auto inverse = hn::Div(hn::Set(d, 1), determinant);
  square = hn::Mul(square, inverse);
  factor = hn::Mul(hn::Sqrt(inverse), hn::Mul(hn::LoadU(d, From(columns, last).data + j),
                                              hn::Set(d, From(rows, last).data[i])));
}

/// Both for a block, row after row with no gaps. It needs a whole vector of columns.
template <int kDimension, typename D>
HWY_INLINE void StoreLocalSquares(D d, PointView rows, PointView columns, int column,
                                  double* squares, double* factors) {
  const auto lanes = static_cast<Index>(hn::Lanes(d));
  for (Index i = 0; i < rows.size; ++i) {
    for (Index next = 0; next < columns.size; next += lanes) {
      const Index j = std::min(next, columns.size - lanes);
      hn::Vec<D> square;
      hn::Vec<D> factor;
      LocalSquare<kDimension>(d, rows, columns, column, i, j, square, factor);
      hn::StoreU(square, d, squares + i * columns.size + j);
      hn::StoreU(factor, d, factors + i * columns.size + j);
    }
  }
}

/// values = variance × table(class of the row, class of the column), row after row with no gaps.
/// Returns false, having done nothing, if the table is zero for all these rows.
HWY_INLINE bool StoreTable(const Matrix& table, double variance, PointView rows, PointView columns,
                           double* values) {
  constexpr Index kMostCompared = 8;
  const auto is_zero = [&](double own) { return table.diagonal()[static_cast<Index>(own)] == 0; };
  if (std::all_of(rows.data, rows.data + rows.size, is_zero)) return false;
  const hn::ScalableTag<double> d;
  const auto lanes = static_cast<Index>(hn::Lanes(d));
  for (Index i = 0; i < rows.size; ++i, values += columns.size) {
    const double* row = &table(0, static_cast<Index>(rows.data[i]));
    Index j = 0;
    for (; table.rows() <= kMostCompared && j + lanes <= columns.size; j += lanes) {
      const auto classes = hn::LoadU(d, columns.data + j);
      auto found = hn::Set(d, row[0]);
      for (int k = 1; k < table.rows(); ++k) {
        found = hn::IfThenElse(hn::Eq(classes, hn::Set(d, k)), hn::Set(d, row[k]), found);
      }
      hn::StoreU(hn::Mul(found, hn::Set(d, variance)), d, values + j);
    }
    for (; j < columns.size; ++j) values[j] = variance * row[static_cast<Index>(columns.data[j])];
  }
  return true;
}

}  // namespace hcov::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif

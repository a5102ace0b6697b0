#include "core/base/small_products.h"

#include <algorithm>

#include "core/base/memory.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "core/base/small_products.cc"
#include <hwy/foreach_target.h>  // Must come first.
//
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace hcov::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Full = hn::CappedTag<double, kPanelUnit>;
using Narrow = hn::CappedTag<double, kRowUnit>;
constexpr Index kLineBytes = 64;
// Rows of a tile two vectors wide. AVX-512 has 32 registers, and the others 16.
constexpr int kTallPair = HWY_TARGET <= HWY_AVX3 ? 8 : 6;

// Keeps a kRows × kVectors tile of sums in registers. c is read last, so that they need not wait
// for it.
template <int kRows, int kVectors, bool kIndexed, typename Tag>
HWY_INLINE void Tile(Index row, Index column, Index depth, const Coefficients& a,
                     const Rows<const double>& b, const Rows<double>& c, Into into,
                     Upcoming& next) {
  constexpr Tag kTag;
  constexpr Index kLanes = hn::MaxLanes(kTag);
  hn::Vec<Tag> sum[kRows][kVectors];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) {
      __builtin_prefetch(c[row + i] + column + v * kLanes);
      sum[i][v] = hn::Zero(kTag);
    }
  }
  const double* factors = a.data + row * a.row_stride;
  const char* ahead = next.data;
  const Index lines = std::min(depth, next.bytes / kLineBytes);
  next = {ahead + kLineBytes * lines, next.bytes - kLineBytes * lines};
  for (Index p = 0; p < depth; ++p, factors += a.column_stride) {
    if (p < lines) __builtin_prefetch(ahead + kLineBytes * p, 0, 2);
    const double* from = b.data + (kIndexed ? b.index[p] : p) * b.stride + column;
    hn::Vec<Tag> loaded[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) loaded[v] = hn::LoadU(kTag, from + v * kLanes);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const auto factor = hn::Set(kTag, factors[i * a.row_stride]);
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sum[i][v] = hn::MulAdd(factor, loaded[v], sum[i][v]);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    double* to = c[row + i] + column;
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) {
      if (into == Into::kAdd) sum[i][v] = hn::Add(sum[i][v], hn::LoadU(kTag, to + v * kLanes));
      hn::StoreU(sum[i][v], kTag, to + v * kLanes);
    }
  }
}

// Tiles of kRows rows, then lower ones for those that are left.
template <int kRows, int kVectors, bool kIndexed, typename Tag>
HWY_INLINE void TileColumn(Index row, Index rows, Index column, Index depth, const Coefficients& a,
                           const Rows<const double>& b, const Rows<double>& c, Into into,
                           Upcoming& next) {
  for (; row + kRows <= rows; row += kRows) {
    Tile<kRows, kVectors, kIndexed, Tag>(row, column, depth, a, b, c, into, next);
  }
  if constexpr (kRows > 1) {
    if (row == rows) return;
    constexpr int kLower = kRows > 6 && kVectors == 1 ? kRows / 2 : kRows - 1;
    TileColumn<kLower, kVectors, kIndexed, Tag>(row, rows, column, depth, a, b, c, into, next);
  }
}

template <bool kIndexed>
void MultiplySlab(Index rows, Index depth, Index width, const Coefficients& a,
                  const Rows<const double>& b, const Rows<double>& c, Into into, Upcoming& next) {
  constexpr Index kLanes = hn::MaxLanes(Full());
  constexpr Index kNarrowLanes = hn::MaxLanes(Narrow());
  Index column = 0;
  // Four vectors go as two and two, since one alone cannot hide the latency of its sums.
  for (; column + 3 * kLanes <= width && column + 4 * kLanes != width; column += 3 * kLanes) {
    TileColumn<4, 3, kIndexed, Full>(0, rows, column, depth, a, b, c, into, next);
  }
  for (; column + 2 * kLanes <= width; column += 2 * kLanes) {
    TileColumn<kTallPair, 2, kIndexed, Full>(0, rows, column, depth, a, b, c, into, next);
  }
  if (kLanes > kNarrowLanes && column + kLanes <= width) {
    TileColumn<8, 1, kIndexed, Full>(0, rows, column, depth, a, b, c, into, next);
    column += kLanes;
  }
  for (; column < width; column += kNarrowLanes) {
    TileColumn<8, 1, kIndexed, Narrow>(0, rows, column, depth, a, b, c, into, next);
  }
}

void MultiplyRowsSimd(Index rows, Index depth, Index width, Coefficients a, Rows<const double> b,
                      Rows<double> c, Into into, Upcoming next) {
  constexpr Index kSlab = 128;  // Rows of b whose tile column stays in the first-level cache.
  for (Index done = 0; done == 0 || done < depth; done += kSlab, into = Into::kAdd) {
    const Index slab = std::min(kSlab, depth - done);
    const Coefficients part = {a.data + done * a.column_stride, a.row_stride, a.column_stride};
    if (b.index != nullptr) {
      MultiplySlab<true>(rows, slab, width, part, {b.data, b.stride, b.index + done}, c, into,
                         next);
    } else {
      MultiplySlab<false>(rows, slab, width, part, {b[done], b.stride}, c, into, next);
    }
  }
}

// Rows this short defeat the hardware prefetcher, but their matrices lie end to end.
template <Index kBytes>
HWY_INLINE void PrefetchAhead(const void* at) {
  for (Index line = 0; line < kBytes; line += kLineBytes) {
    __builtin_prefetch(static_cast<const char*>(at) + 2048 + line);
  }
}

template <int kRows>
HWY_INLINE void AddRows(const double* a, Index first, Index columns, const Rows<const double>& x,
                        double* sum) {
  constexpr Narrow kTag;
  constexpr Index kLanes = hn::MaxLanes(kTag);
  hn::Vec<Narrow> factors[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) factors[i] = hn::Set(kTag, *x[first + i]);
  a += first * columns;
  for (Index j = 0; j < columns; j += kLanes) {
    PrefetchAhead<kRows * kLanes * 8>(a + kRows * j);
    auto total = hn::LoadU(kTag, sum + j);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      total = hn::MulAdd(factors[i], hn::LoadU(kTag, a + i * columns + j), total);
    }
    hn::StoreU(total, kTag, sum + j);
  }
}

void SumRowsSimd(const double* a, Index rows, Index columns, Rows<const double> x, double* sum) {
  std::fill_n(sum, RoundUp(columns, kRowUnit), 0.0);
  Index i = 0;
  for (; i + 4 <= rows; i += 4) AddRows<4>(a, i, columns, x, sum);
  for (; i < rows; ++i) AddRows<1>(a, i, columns, x, sum);
}

template <int kRows>
HWY_INLINE void RowDots(const double* a, Index first, Index columns, const double* x,
                        const Rows<double>& y) {
  constexpr Narrow kTag;
  constexpr Index kLanes = hn::MaxLanes(kTag);
  hn::Vec<Narrow> sum[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) sum[i] = hn::Zero(kTag);
  a += first * columns;
  for (Index j = 0; j < columns; j += kLanes) {
    PrefetchAhead<kRows * kLanes * 8>(a + kRows * j);
    const auto factors = hn::LoadU(kTag, x + j);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      sum[i] = hn::MulAdd(factors, hn::LoadU(kTag, a + i * columns + j), sum[i]);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) *y[first + i] += hn::GetLane(hn::SumOfLanes(kTag, sum[i]));
}

void AddRowDotsSimd(const double* a, Index rows, Index columns, const double* x, Rows<double> y) {
  Index i = 0;
  for (; i + 4 <= rows; i += 4) RowDots<4>(a, i, columns, x, y);
  for (; i < rows; ++i) RowDots<1>(a, i, columns, x, y);
}

HWY_INLINE hn::Vec<Full> LoadWide(const double* from) { return hn::LoadU(Full(), from); }
HWY_INLINE hn::Vec<Full> LoadWide(const float* from) {
  return hn::PromoteTo(Full(), hn::LoadU(hn::Rebind<float, Full>(), from));
}

template <int kRows, typename T>
HWY_INLINE void PanelRows(const T* panel, Index width, const double* x_rows,
                          const double* x_columns, double* y_rows, double* y_columns) {
  constexpr Full kTag;
  constexpr Index kLanes = hn::MaxLanes(kTag);
  hn::Vec<Full> x[kRows];
  hn::Vec<Full> sum[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    x[i] = hn::Set(kTag, x_rows[i]);
    sum[i] = hn::Zero(kTag);
  }
  for (Index j = 0; j < width; j += kLanes) {
    PrefetchAhead<kRows * kLanes * sizeof(T)>(panel + kRows * j);
    const auto x_column = hn::LoadU(kTag, x_columns + j);
    auto y_column = hn::LoadU(kTag, y_columns + j);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const auto entries = LoadWide(panel + i * width + j);
      sum[i] = hn::MulAdd(entries, x_column, sum[i]);
      y_column = hn::MulAdd(entries, x[i], y_column);
    }
    hn::StoreU(y_column, kTag, y_columns + j);
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) y_rows[i] += hn::GetLane(hn::SumOfLanes(kTag, sum[i]));
}

template <typename T>
HWY_INLINE void Panel(const T* panel, Index rows, Index width, const double* x_rows,
                      const double* x_columns, double* y_rows, double* y_columns) {
  Index i = 0;
  for (; i + 4 <= rows; i += 4) {
    PanelRows<4>(panel + i * width, width, x_rows + i, x_columns, y_rows + i, y_columns);
  }
  for (; i < rows; ++i) {
    PanelRows<1>(panel + i * width, width, x_rows + i, x_columns, y_rows + i, y_columns);
  }
}

void DoublePanelSimd(const double* panel, Index rows, Index width, const double* x_rows,
                     const double* x_columns, double* y_rows, double* y_columns) {
  Panel(panel, rows, width, x_rows, x_columns, y_rows, y_columns);
}

void FloatPanelSimd(const float* panel, Index rows, Index width, const double* x_rows,
                    const double* x_columns, double* y_rows, double* y_columns) {
  Panel(panel, rows, width, x_rows, x_columns, y_rows, y_columns);
}

void WidenSimd(const float* from, Index count, double* to) {
  constexpr Index kLanes = hn::MaxLanes(Full());
  for (Index i = 0; i < count; i += kLanes) hn::StoreU(LoadWide(from + i), Full(), to + i);
}

void NarrowSimd(const double* from, Index count, float* to) {
  constexpr Index kLanes = hn::MaxLanes(Full());
  constexpr hn::Rebind<float, Full> kFloats;
  for (Index i = 0; i < count; i += kLanes) {
    hn::StoreU(hn::DemoteTo(kFloats, LoadWide(from + i)), kFloats, to + i);
  }
}

void SweepStripSimd(double* strip, Index rows, const double* q, double* r, double* squared_norms) {
  constexpr Full kTag;
  constexpr Index kLanes = hn::MaxLanes(kTag);
  constexpr int kVectors = kStripWidth / kLanes;
  hn::Vec<Full> dot[kVectors];
  hn::Vec<Full> norm[kVectors];
#pragma GCC unroll 16
  for (int v = 0; v < kVectors; ++v) dot[v] = norm[v] = hn::Zero(kTag);
  // Two rows at a time, into two sets of sums, to hide their latency.
  const auto add_row = [&](Index i, hn::Vec<Full>* sums) HWY_ATTR {
    const auto factor = hn::Set(kTag, q[i]);
#pragma GCC unroll 16
    for (int v = 0; v < kVectors; ++v) {
      sums[v] = hn::MulAdd(factor, LoadWide(strip + i * kStripWidth + v * kLanes), sums[v]);
    }
  };
  for (Index i = 0; i + 1 < rows; i += 2) {
    add_row(i, dot);
    add_row(i + 1, norm);
  }
  if (rows % 2 == 1) add_row(rows - 1, dot);
#pragma GCC unroll 16
  for (int v = 0; v < kVectors; ++v) {
    dot[v] = hn::Add(dot[v], norm[v]);
    norm[v] = hn::Zero(kTag);
  }
  for (Index i = 0; i < rows; ++i) {
    const auto factor = hn::Set(kTag, q[i]);
#pragma GCC unroll 16
    for (int v = 0; v < kVectors; ++v) {
      double* entries = strip + i * kStripWidth + v * kLanes;
      const auto left = hn::NegMulAdd(factor, dot[v], LoadWide(entries));
      hn::StoreU(left, kTag, entries);
      norm[v] = hn::MulAdd(left, left, norm[v]);
    }
  }
#pragma GCC unroll 16
  for (int v = 0; v < kVectors; ++v) {
    hn::StoreU(dot[v], kTag, r + v * kLanes);
    hn::StoreU(norm[v], kTag, squared_norms + v * kLanes);
  }
}

}  // namespace hcov::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace hcov {

HWY_EXPORT(MultiplyRowsSimd);
HWY_EXPORT(SumRowsSimd);
HWY_EXPORT(AddRowDotsSimd);
HWY_EXPORT(DoublePanelSimd);
HWY_EXPORT(FloatPanelSimd);
HWY_EXPORT(WidenSimd);
HWY_EXPORT(NarrowSimd);
HWY_EXPORT(SweepStripSimd);

void MultiplyRows(Index rows, Index depth, Index width, Coefficients a, Rows<const double> b,
                  Rows<double> c, Into into, Upcoming next) {
  HWY_DYNAMIC_DISPATCH(MultiplyRowsSimd)(rows, depth, width, a, b, c, into, next);
}

void SumRows(const double* a, Index rows, Index columns, Rows<const double> x, double* sum) {
  HWY_DYNAMIC_DISPATCH(SumRowsSimd)(a, rows, columns, x, sum);
}

void AddRowDots(const double* a, Index rows, Index columns, const double* x, Rows<double> y) {
  HWY_DYNAMIC_DISPATCH(AddRowDotsSimd)(a, rows, columns, x, y);
}

void TransposeRows(const double* from, Index rows, Index width, double* to, Index stride) {
  if (width == 1) {
    std::copy_n(from, rows, to);
    return;
  }
  for (Index j = 0; j < width; j += kRowUnit) {
    for (Index i = 0; i < rows; ++i) {
#pragma GCC unroll 4
      for (Index k = j; k < j + kRowUnit; ++k) to[k * stride + i] = from[i * width + k];
    }
  }
}

void ApplyPanel(const double* panel, Index rows, Index width, const double* x_rows,
                const double* x_columns, double* y_rows, double* y_columns) {
  HWY_DYNAMIC_DISPATCH(DoublePanelSimd)(panel, rows, width, x_rows, x_columns, y_rows, y_columns);
}

void ApplyPanel(const float* panel, Index rows, Index width, const double* x_rows,
                const double* x_columns, double* y_rows, double* y_columns) {
  HWY_DYNAMIC_DISPATCH(FloatPanelSimd)(panel, rows, width, x_rows, x_columns, y_rows, y_columns);
}

void Convert(const float* from, Index count, double* to) {
  HWY_DYNAMIC_DISPATCH(WidenSimd)(from, count, to);
}

void Convert(const double* from, Index count, float* to) {
  HWY_DYNAMIC_DISPATCH(NarrowSimd)(from, count, to);
}

void SweepStrip(double* strip, Index rows, const double* q, double* r, double* squared_norms) {
  HWY_DYNAMIC_DISPATCH(SweepStripSimd)(strip, rows, q, r, squared_norms);
}

}  // namespace hcov
#endif

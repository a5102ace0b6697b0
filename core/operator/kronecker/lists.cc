#include "core/operator/kronecker/lists.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "core/operator/kronecker/lists.cc"
#include <hwy/foreach_target.h>  // Must come first.
//
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace hcov::kronecker::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Tag = hn::CappedTag<double, 8>;
constexpr Index kWidth = hn::MaxLanes(Tag());
constexpr int kVectors = kLanes / kWidth;

HWY_INLINE void AddRow(double weight, const double* row, hn::Vec<Tag>* sum) {
  const auto factor = hn::Set(Tag(), weight);
#pragma GCC unroll 16
  for (int v = 0; v < kVectors; ++v) {
    sum[v] = hn::MulAdd(factor, hn::LoadU(Tag(), row + v * kWidth), sum[v]);
  }
}

void SumListsSimd(const Lists& lists, IndexSpan which, const double* table, double* sums) {
  const std::int32_t* index = lists.index.data();
  const double* values = lists.values.data();
  for (const Index list : which) {
    // Two sums, since one alone cannot hide its latency.
    hn::Vec<Tag> even[kVectors];
    hn::Vec<Tag> odd[kVectors];
#pragma GCC unroll 16
    for (int v = 0; v < kVectors; ++v) even[v] = odd[v] = hn::Zero(Tag());
    const Index end = lists.starts[list + 1];
    Index at = lists.starts[list];
    for (; at + 1 < end; at += 2) {
      AddRow(values[at], table + index[at] * kLanes, even);
      AddRow(values[at + 1], table + index[at + 1] * kLanes, odd);
    }
    if (at < end) AddRow(values[at], table + index[at] * kLanes, even);
#pragma GCC unroll 16
    for (int v = 0; v < kVectors; ++v) {
      hn::StoreU(hn::Add(even[v], odd[v]), Tag(), sums + v * kWidth);
    }
    sums += kLanes;
  }
}

void TransposeRowsSimd(const double* table, const Index* rows, double* tile) {
#if HWY_TARGET == HWY_SCALAR
  for (Index j = 0; j < kLanes; ++j) {
    for (Index i = 0; i < kLanes; ++i) tile[i * kLanes + j] = table[rows[j] * kLanes + i];
  }
#else
  constexpr hn::Full128<double> kPair;
  for (Index i = 0; i < kLanes; i += 2) {
#pragma GCC unroll 8
    for (Index j = 0; j < kLanes; j += 2) {
      const auto a = hn::LoadU(kPair, table + rows[j] * kLanes + i);
      const auto b = hn::LoadU(kPair, table + rows[j + 1] * kLanes + i);
      hn::StoreU(hn::InterleaveLower(kPair, a, b), kPair, tile + i * kLanes + j);
      hn::StoreU(hn::InterleaveUpper(kPair, a, b), kPair, tile + (i + 1) * kLanes + j);
    }
  }
#endif
}

}  // namespace hcov::kronecker::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace hcov::kronecker {

HWY_EXPORT(SumListsSimd);
HWY_EXPORT(TransposeRowsSimd);

void TransposeRows(const double* table, const Index* rows, double* tile) {
  HWY_DYNAMIC_DISPATCH(TransposeRowsSimd)(table, rows, tile);
}

void SumLists(const Lists& lists, IndexSpan which, const double* table, double* sums) {
  HWY_DYNAMIC_DISPATCH(SumListsSimd)(lists, which, table, sums);
}

}  // namespace hcov::kronecker
#endif

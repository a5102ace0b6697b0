#include "core/operator/kronecker/slice_images.h"

#include <algorithm>
#include <array>
#include <numeric>

#include "core/base/parallel.h"

namespace hcov::kronecker {

void SliceImages::SelectRows(Index first, Index count) {
  const Terms& all = imager_.slices;
  first_row_ = first;
  held_chunk_ = -1;
  slices_.resize(all.starts[first + count] - all.starts[first]);
  std::iota(slices_.begin(), slices_.end(), all.starts[first]);
  std::ranges::stable_sort(slices_, {}, [&](Index slice) { return all.step_of_slice(slice); });
  steps_.clear();
  starts_.clear();
  for (Index k = 0; k < std::ssize(slices_); ++k) {
    const Index step = all.step_of_slice(slices_[k]);
    if (k > 0 && step == steps_.back()) continue;
    steps_.push_back(step);
    starts_.push_back(k);
  }
  starts_.push_back(std::ssize(slices_));
}

Eigen::Map<const Matrix> SliceImages::Chunk(Index chunk) {
  const Index begin = chunk * chunk_steps_;
  const Index end = std::min(begin + chunk_steps_, std::ssize(steps_));
  if (chunk != held_chunk_) {
    context_.ThrowIfCancelled();
    if (tables_.size() == 0) tables_ = Buffer<double>(chunk_steps_ * imager_.table_size());
    if (imager_.strips != nullptr) {
      FillByStrips(begin, end);
    } else {
      FillByApply(begin, end);
    }
    held_chunk_ = chunk;
  }
  return {tables_.data(), imager_.table_size(), end - begin};
}

void SliceImages::FillByStrips(Index begin, Index end) {
  ParallelFor(imager_.strips->size(), [&](Index strip) {
    alignas(64) std::array<double, kLanes * kLanes> sums = {};
    for (Index k = begin; k < end; ++k) {
      const IndexSpan slices(slices_.data() + starts_[k], slices_.data() + starts_[k + 1]);
      SumLists(imager_.slices.patterns, slices, (*imager_.strips)[strip], sums.data());
      double* tile = tables_.data() + (k - begin) * imager_.table_size() + strip * kLanes * kLanes;
      if (std::ssize(slices) < kLanes) std::fill_n(tile, kLanes * kLanes, 0.0);
      for (Index j = 0; j < std::ssize(slices); ++j) {
        double* lane = tile + LaneOf(slices[j]);
#pragma GCC unroll 16
        for (Index i = 0; i < kLanes; ++i) lane[i * kLanes] = sums[j * kLanes + i];
      }
    }
  });
}

void SliceImages::FillByApply(Index begin, Index end) {
  const Index table_size = imager_.table_size();
  std::fill_n(tables_.data(), (end - begin) * table_size, 0.0);
  const Index width = ApplyWidth(imager_.space, tables_.size());
  Index k = begin;
  for (Index first = starts_[begin]; first < starts_[end]; first += width) {
    const auto slices = IndexSpan(slices_).subspan(first, std::min(width, starts_[end] - first));
    const Matrix images =
        MultiplyLists(imager_.space, imager_.slices.patterns, slices, imager_.sources, context_);
    for (Index j = 0; j < images.cols(); ++j) {
      if (first + j == starts_[k + 1]) ++k;
      double* lane = tables_.data() + (k - begin) * table_size + LaneOf(slices[j]);
      for (Index i = 0; i < std::ssize(imager_.targets); ++i) {
        lane[i * kLanes] = images(imager_.targets[i], j);
      }
    }
  }
}

}  // namespace hcov::kronecker

#include "core/operator/kronecker/slice_images.h"

#include <algorithm>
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

// Row after row, since a row's slices mostly share their points and so find them in cache. The sums
// are then dealt out to the steps.
void SliceImages::FillByStrips(Index begin, Index end) {
  Indices by_row(slices_.begin() + starts_[begin], slices_.begin() + starts_[end]);
  std::ranges::sort(by_row);
  const Index count = std::ssize(by_row);
  // Of each step and lane among the sums, which end with a row of zeros.
  Indices places((end - begin) * kLanes, count);
  for (Index k = begin; k < end; ++k) {
    for (Index at = starts_[k]; at < starts_[k + 1]; ++at) {
      places[(k - begin) * kLanes + LaneOf(slices_[at])] =
          std::ranges::lower_bound(by_row, slices_[at]) - by_row.begin();
    }
  }
  const Strips& strips = *imager_.strips;
  ParallelPieces(strips.size(), 16, [&](Index first, Index size) {
    Buffer<double> sums((count + 1) * kLanes);
    std::fill_n(sums.data() + count * kLanes, kLanes, 0.0);
    for (Index strip = first; strip < first + size; ++strip) {
      SumLists(imager_.slices.patterns, by_row, strips[strip], sums.data());
      for (Index k = 0; k < end - begin; ++k) {
        TransposeRows(sums.data(), &places[k * kLanes],
                      tables_.data() + k * imager_.table_size() + strip * kLanes * kLanes);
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

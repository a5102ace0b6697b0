#include "core/posterior/errors/yardstick.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/posterior/mean.h"

namespace hcov {

Yardstick::Yardstick(Indices edges, ConstMatrixRef means, ConstVectorRef prior_mean)
    : edges_(std::move(edges)),
      weights_(Vector::Ones(std::ssize(edges_) - 1)),
      sizes_(Vector::Ones(means.cols())) {
  Vector own(means.cols());
  for (Index block = 0; block < weights_.size(); ++block) {
    const Index first = edges_[block];
    const Index count = edges_[block + 1] - first;
    const Index known = prior_mean.size() > 0 ? 1 : 0;
    for (Index j = 0; j < own.size(); ++j) {
      own[j] = Variation(means.col(j).segment(first, count),
                         prior_mean.segment(known * first, known * count));
    }
    // A block that has no mean has no error either.
    if (has_blocks()) weights_[block] = own.isZero(0) ? 0 : 1 / RootMeanSquare(own);
  }
  if (!has_blocks()) sizes_ = own;
}

double Yardstick::WeightAt(Index unknown) const { return weights_[BlockAt(edges_, unknown)]; }

double Yardstick::Norm(ConstMatrixRef errors) const {
  double norm = 0;
  for (Index block = 0; block < weights_.size(); ++block) {
    const auto own = errors.middleRows(edges_[block], edges_[block + 1] - edges_[block]);
    for (Index j = 0; j < own.cols(); ++j) {
      norm = std::hypot(norm, weights_[block] * RootMeanSquare(own.col(j)));
    }
  }
  return norm / std::sqrt(static_cast<double>(errors.cols()));
}

double Yardstick::Share(ConstVectorRef errors, Index column) const {
  return Relative(Norm(errors), sizes_[column]);
}

Index BlockAt(const Indices& edges, Index unknown) {
  return std::ranges::upper_bound(edges, unknown) - edges.begin() - 1;
}

}  // namespace hcov

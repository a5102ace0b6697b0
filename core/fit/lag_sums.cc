#include "core/fit/lag_sums.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

#include "core/base/piecewise_sum.h"
#include "core/base/random.h"

namespace hcov {
namespace {

constexpr int kAxisBits = 20;
// Of cells, which lie along the first three axes.
constexpr Index kMostAxes = 3;

// Points sorted into cells as wide as the longest lag, and in random order within each.
class Cells {
 public:
  Cells(const Matrix& positions, double width) : axes_(std::min(positions.cols(), kMostAxes)) {
    std::vector<std::pair<std::int64_t, std::uint64_t>> keys(positions.rows());
    Random random(1);
    for (auto& key : keys) key.second = random.Bits();
    for (Index axis = 0; axis < axes_; ++axis) {
      const auto along = positions.col(axis);
      const double lower = along.minCoeff();
      const double side =
          1.000001 * std::max(width, (along.maxCoeff() - lower) / (1 << (kAxisBits - 1)));
      for (Index i = 0; i < along.size(); ++i) {
        keys[i].first += (1 + static_cast<std::int64_t>((along[i] - lower) / side))
                         << (kAxisBits * axis);
      }
    }
    order = AllIndices(positions.rows());
    std::ranges::sort(order, {}, [&](Index i) { return keys[i]; });
    for (const Index i : order) keys_.push_back(keys[i].first);
    ends_.resize(keys_.size(), std::ssize(keys_));
    for (Index i = std::ssize(keys_) - 2; i >= 0; --i)
      ends_[i] = keys_[i] == keys_[i + 1] ? ends_[i + 1] : i + 1;
  }

  // Calls visit(begin, end) for the places in `order` that are after this one, in its own cell and
  // in those that touch it.
  template <typename Visit>
  void ForLaterNeighbours(Index place, const Visit& visit) const {
    const std::int64_t reach_y = axes_ > 1 ? 1 : 0;
    const std::int64_t reach_z = axes_ > 2 ? 1 : 0;
    for (std::int64_t z = 0; z <= reach_z; ++z) {
      for (std::int64_t y = z == 0 ? 0 : -1; y <= reach_y; ++y) {
        // Three cells along x follow one another.
        const std::int64_t middle = keys_[place] + (y + z * (1 << kAxisBits)) * (1 << kAxisBits);
        Index begin = std::ranges::lower_bound(keys_, middle - 1) - keys_.begin();
        begin = std::max(begin, place + 1);
        for (; begin < std::ssize(keys_) && keys_[begin] <= middle + 1; begin = ends_[begin]) {
          visit(begin, ends_[begin]);
        }
      }
    }
  }

  Indices order;

 private:
  Index axes_;
  std::vector<std::int64_t> keys_;
  Indices ends_;  // Of the cell that each place is in.
};

// Adds the pairs of one point with a run of others.
class Adder {
 public:
  Adder(const Matrix& positions, const Vector& values, const LagClasses& classes)
      : sums(Matrix::Zero(3, classes.size())),
        positions_(positions),
        values_(values),
        classes_(classes),
        offsets_(kRun, positions.cols()) {}

  void Add(Index point, Index begin, Index end) {
    const double per_lag = static_cast<double>(classes_.bins) / classes_.max_lag;
    for (; begin < end; begin += kRun) {
      const Index count = std::min(kRun, end - begin);
      auto lags = lags_.head(count);
      lags.setZero();
      for (Index axis = 0; axis < positions_.cols(); ++axis) {
        auto along = offsets_.col(axis).head(count).array();
        along = positions_.col(axis).segment(begin, count).array() - positions_(point, axis);
        lags += along.square();
      }
      lags = lags.sqrt();
      for (Index k = 0; k < count; ++k) {
        if (lags[k] > classes_.max_lag) continue;
        const double place = lags[k] * per_lag;
        auto bin = static_cast<Index>(place);
        if (bin > 0 && (static_cast<double>(bin) == place || bin == classes_.bins)) --bin;
        const double difference = values_[begin + k] - values_[point];
        const Eigen::Vector3d terms(1, lags[k], difference * difference);
        if (classes_.directions.rows() == 0) sums.col(bin) += terms;
        for (Index d = 0; d < classes_.directions.rows(); ++d) {
          const double along = std::abs(offsets_.row(k).dot(classes_.directions.row(d)));
          if (along >= classes_.least_cosine * lags[k]) sums.col(d * classes_.bins + bin) += terms;
        }
      }
    }
  }

  Eigen::Matrix3Xd sums;

 private:
  static constexpr Index kRun = 256;

  const Matrix& positions_;
  const Vector& values_;
  const LagClasses& classes_;
  Matrix offsets_;
  Eigen::Array<double, kRun, 1> lags_;
};

}  // namespace

LagSums SumLags(const Matrix& positions, const Vector& values, const LagClasses& classes,
                double most_pairs, const Context& context) {
  const Cells cells(positions, classes.max_lag);
  const Matrix sorted = positions(cells.order, Eigen::all);
  const Vector sorted_values = values(cells.order);
  const Index size = values.size();
  const double pairs = SumOverPieces(size, [&](Index first, Index count) {
    Matrix sum = Matrix::Zero(1, 1);
    for (Index i = first; i < first + count; ++i) {
      cells.ForLaterNeighbours(
          i, [&](Index begin, Index end) { sum(0) += static_cast<double>(end - begin); });
    }
    return sum;
  })(0);
  const double share = pairs > most_pairs ? most_pairs / 5 / pairs : 1;
  Matrix sums = SumOverPieces(size, [&](Index first, Index count) -> Matrix {
    Adder adder(sorted, sorted_values, classes);
    Random random(first);
    for (Index i = first; i < first + count; ++i) {
      context.ThrowIfCancelled();
      // A window that begins at random and wraps around gives every pair the same chance.
      cells.ForLaterNeighbours(i, [&](Index begin, Index end) {
        if (share == 1) return adder.Add(i, begin, end);
        const auto width =
            static_cast<Index>(share * static_cast<double>(end - begin) + random.Uniform());
        const Index start = begin + random.Below(end - begin);
        adder.Add(i, start, std::min(start + width, end));
        adder.Add(i, begin, begin + start + width - end);
      });
    }
    return adder.sums;
  });
  return {std::move(sums), share};
}

}  // namespace hcov

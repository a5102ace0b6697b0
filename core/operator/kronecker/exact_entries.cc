#include "core/operator/kronecker/exact_entries.h"

#include <algorithm>

#include "core/base/parallel.h"
#include "core/operator/kronecker/lists.h"
#include "core/operator/structured_entries.h"

namespace hcov::kronecker {
namespace {

// Indices into a factor, as those to evaluate and the place of each among them.
struct FactorIndices {
  Indices evaluated;
  Indices places;
};

// Repeats are evaluated once, if they are close enough together to be found by a table.
FactorIndices WithoutRepeats(Indices indices) {
  const Index count = std::ssize(indices);
  if (count == 0) return {};
  const auto [low, high] = std::ranges::minmax(indices);
  if (high - low > 8 * count) return {std::move(indices), AllIndices(count)};
  Indices place_of(high - low + 1, -1);
  Indices evaluated;
  for (Index& index : indices) {
    Index& place = place_of[index - low];
    if (place < 0) {
      place = std::ssize(evaluated);
      evaluated.push_back(index);
    }
    index = place;
  }
  return {std::move(evaluated), std::move(indices)};
}

class KroneckerEntries final : public StructuredEntries {
 public:
  KroneckerEntries(std::shared_ptr<const Covariance> time, std::shared_ptr<const Covariance> space)
      : time_(std::move(time)), space_(std::move(space)) {}

  Index size() const override { return time_->size() * space_->size(); }
  std::size_t bytes() const override { return 0; }

  Vector Diagonal() const override {
    Vector diagonal(size());
    diagonal.reshaped(space_->size(), time_->size()).noalias() =
        space_->exact().Diagonal() * time_->exact().Diagonal().transpose();
    return diagonal;
  }

  RowMatrix Block(IndexSpan rows, IndexSpan columns) const override {
    RowMatrix block(rows.size(), columns.size());
    if (block.size() == 0) return block;
    const auto [row_times, row_points] = Split(rows);
    const auto [column_times, column_points] = Split(columns);
    const RowMatrix d = time_->exact().Block(row_times.evaluated, column_times.evaluated);
    const RowMatrix e = space_->exact().Block(row_points.evaluated, column_points.evaluated);
    for (Index i = 0; i < block.rows(); ++i) {
      const double* d_row = &d(row_times.places[i], 0);
      const double* e_row = &e(row_points.places[i], 0);
      for (Index j = 0; j < block.cols(); ++j) {
        block(i, j) = d_row[column_times.places[j]] * e_row[column_points.places[j]];
      }
    }
    return block;
  }

  // Direct sums, which share nothing with the products that they are to check.
  std::optional<Matrix> MultiplySparse(IndexSpan rows, const SparseMatrix& right,
                                       const Context& context) const override {
    const Index points = space_->size();
    Matrix product(std::ssize(rows), right.rows());
    ParallelPieces(std::ssize(rows), kLanes, [&](Index begin, Index count) {
      Indices own_times(kLanes, 0);
      Indices own_points(kLanes, 0);
      for (Index i = 0; i < count; ++i) {
        own_times[i] = rows[begin + i] / points;
        own_points[i] = rows[begin + i] % points;
      }
      const LaneTable d = time_->exact().Block(AllIndices(time_->size()), own_times);
      const LaneTable e = space_->exact().Block(AllIndices(points), own_points);
      for (Index row = 0; row < right.rows(); ++row) {
        if (row % 256 == 0) context.ThrowIfCancelled();
        Lanes sum = Lanes::Zero();
        for (SparseMatrix::InnerIterator entry(right, row); entry;) {
          const Index time = entry.col() / points;
          Lanes slice = Lanes::Zero();
          for (; entry && entry.col() < (time + 1) * points; ++entry) {
            slice += entry.value() * e.row(entry.col() - time * points);
          }
          sum += d.row(time) * slice;
        }
        std::copy_n(sum.data(), count, &product(begin, row));
      }
    });
    return product;
  }

 private:
  std::pair<FactorIndices, FactorIndices> Split(IndexSpan unknowns) const {
    Indices times(unknowns.size());
    Indices points(unknowns.size());
    const Index stride = space_->size();
    for (std::size_t i = 0; i < unknowns.size(); ++i) {
      times[i] = unknowns[i] / stride;
      points[i] = unknowns[i] % stride;
    }
    return {WithoutRepeats(std::move(times)), WithoutRepeats(std::move(points))};
  }

  std::shared_ptr<const Covariance> time_;
  std::shared_ptr<const Covariance> space_;
};

}  // namespace

std::shared_ptr<const Entries> ExactEntries(std::shared_ptr<const Covariance> time,
                                            std::shared_ptr<const Covariance> space) {
  return std::make_shared<const KroneckerEntries>(std::move(time), std::move(space));
}

}  // namespace hcov::kronecker

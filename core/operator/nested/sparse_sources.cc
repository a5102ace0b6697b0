#include "core/operator/nested/sparse_sources.h"

#include <algorithm>
#include <numeric>

#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

using Int32s = std::vector<std::int32_t>;

struct Entry {
  std::int32_t vector;
  std::int32_t point;  // Within its leaf.
  double value;
};

SlotValues PackLeaf(std::span<const Entry> entries, Index leaf_size) {
  SlotValues packed;
  Int32s column_of(leaf_size, 0);
  for (const Entry& entry : entries) {
    column_of[entry.point] = 1;
    if (packed.vectors.empty() || packed.vectors.back() != entry.vector) {
      packed.vectors.push_back(entry.vector);
    }
  }
  for (std::int32_t point = 0; point < leaf_size; ++point) {
    if (column_of[point] == 0) continue;
    column_of[point] = static_cast<std::int32_t>(packed.touched.size());
    packed.touched.push_back(point);
  }
  packed.values.setZero(std::ssize(packed.vectors), RoundUp(std::ssize(packed.touched), kRowUnit));
  Index row = 0;
  for (const Entry& entry : entries) {
    if (packed.vectors[row] != entry.vector) ++row;
    packed.values(row, column_of[entry.point]) += entry.value;
  }
  return packed;
}

// `inputs` says which of the transfer's inputs each column of `part` is.
void AddToSkeleton(const NestedBases::Transfer& transfer, const SlotValues& part, Int32s inputs,
                   SlotValues& skeleton) {
  Int32s rows(part.vectors.size());
  std::int32_t row = 0;
  for (std::size_t i = 0; i < rows.size(); ++i) {
    while (skeleton.vectors[row] != part.vectors[i]) ++row;
    rows[i] = row;
  }
  const auto add = [&](const RowMatrix& values, const Int32s& coefficient_rows) {
    MultiplyRows(values.rows(), std::ssize(coefficient_rows), skeleton.values.cols(),
                 {values.data(), values.cols(), 1},
                 {transfer.coefficients, transfer.rank(), coefficient_rows.data()},
                 {skeleton.values.data(), skeleton.values.cols(), rows.data()}, Into::kAdd);
  };
  if (transfer.shared) {
    add(part.values, inputs);
    return;
  }
  Int32s position_of(transfer.inputs.size);
  for (std::int32_t i = 0; i < transfer.inputs.size; ++i) position_of[transfer.order[i]] = i;
  Indices rest;
  for (Index j = 0; j < std::ssize(inputs); ++j) {
    const std::int32_t position = position_of[inputs[j]];
    if (position < transfer.kept()) {
      for (Index i = 0; i < std::ssize(rows); ++i)
        skeleton.values(rows[i], position) += part.values(i, j);
    } else {
      inputs[rest.size()] = position - static_cast<std::int32_t>(transfer.kept());
      rest.push_back(j);
    }
  }
  inputs.resize(rest.size());
  if (!rest.empty()) add(part.values(Eigen::all, rest), inputs);
}

// The chosen points, or all if none are listed; the last is repeated up to `padded`.
PointView Choose(PointView points, std::span<const std::int32_t> chosen, Index padded,
                 int dimension, Buffer<double>& buffer) {
  double* data = buffer.Reserve(padded * dimension);
  const Index count = chosen.empty() ? points.size : std::ssize(chosen);
  for (int a = 0; a < dimension; ++a) {
    for (Index i = 0; i < padded; ++i) {
      const Index at = std::min(i, count - 1);
      data[a * padded + i] = points.data[a * points.stride + (chosen.empty() ? at : chosen[at])];
    }
  }
  return {data, padded, padded};
}

}  // namespace

SparseSources::SparseSources(const NestedMatrix& matrix, const SparseMatrix& vectors,
                             Index first_row, Index rows, const Context& context)
    : matrix_(matrix), vector_limit_(first_row + rows), slots_(matrix.blocks.slot_count()) {
  LoadLeaves(vectors, first_row, rows);
  const ClusterTree& tree = *matrix.tree;
  for (int level = tree.levels() - 1; level >= 0; --level) {
    context.ThrowIfCancelled();
    ParallelFor(tree.level_size(level),
                [&](Index i) { Gather(tree.level_begin(level) + static_cast<int>(i)); });
  }
}

void SparseSources::LoadLeaves(const SparseMatrix& vectors, Index first_row, Index rows) {
  const ClusterTree& tree = *matrix_.tree;
  Int32s leaf_of(tree.points().rows());
  for (int id = 0; id < tree.node_count(); ++id) {
    const ClusterTree::Node& node = tree.node(id);
    if (node.is_leaf()) std::fill_n(leaf_of.begin() + node.begin, node.size, id);
  }
  const auto for_each_entry = [&](const auto& visit) {
    for (Index row = first_row; row < first_row + rows; ++row) {
      for (SparseMatrix::InnerIterator entry(vectors, row); entry; ++entry) {
        const Index point = tree.positions()[entry.col()];
        visit(leaf_of[point], row, point, entry.value());
      }
    }
  };
  Indices first_entry(tree.node_count() + 1, 0);
  for_each_entry([&](int leaf, Index, Index, double) { ++first_entry[leaf + 1]; });
  std::partial_sum(first_entry.begin(), first_entry.end(), first_entry.begin());
  Buffer<Entry> entries(first_entry.back());
  Indices next = first_entry;
  for_each_entry([&](int leaf, Index row, Index point, double value) {
    entries.data()[next[leaf]++] = {static_cast<std::int32_t>(row),
                                    static_cast<std::int32_t>(point - tree.node(leaf).begin),
                                    value};
  });
  ParallelFor(tree.node_count(), [&](Index i) {
    const int id = static_cast<int>(i);
    if (first_entry[id] == next[id]) return;
    slots_[PointsOf(id)] =
        PackLeaf({entries.data() + first_entry[id], entries.data() + next[id]}, tree.node(id).size);
  });
}

void SparseSources::Gather(int id) {
  const ClusterTree::Node& node = matrix_.tree->node(id);
  const NestedBases::Transfer& transfer = matrix_.bases.transfer(id);
  const Index rank = transfer.rank();
  if (rank == 0) return;
  const Slot first = node.is_leaf() ? PointsOf(id) : SkeletonOf(node.first_child);
  const Slot last = node.children == 2 ? SkeletonOf(node.first_child + 1) : first;
  SlotValues& gathered = slots_[SkeletonOf(id)];
  std::set_union(slots_[first].vectors.begin(), slots_[first].vectors.end(),
                 slots_[last].vectors.begin(), slots_[last].vectors.end(),
                 std::back_inserter(gathered.vectors));
  const Index count = std::ssize(gathered.vectors);
  if (count == 0) return;

  gathered.values.setZero(count, RoundUp(rank, kRowUnit));
  for (Slot slot = first; slot <= last; slot += 2) {
    const Index offset = matrix_.bases.RangeOf(slot).begin - transfer.inputs.begin;
    const SlotValues& part = slots_[slot];
    if (part.vectors.empty()) continue;
    Int32s inputs = part.touched;
    if (!node.is_leaf()) {
      inputs.resize(matrix_.bases.RangeOf(slot).size);
      std::iota(inputs.begin(), inputs.end(), offset);
    }
    AddToSkeleton(transfer, part, std::move(inputs), gathered);
  }
}

bool SparseSources::Reach(Slot slot) const {
  const auto has_vectors = [&](Slot from) { return !slots_[from].vectors.empty(); };
  return std::ranges::any_of(matrix_.blocks.Partners(slot), has_vectors) ||
         (matrix_.nugget != 0 && !IsSkeleton(slot) && has_vectors(slot));
}

SparseSources::Field::Field(const SparseSources& sources, const SharedBlocks& shared)
    : sources_(sources), shared_(shared), row_of_vector_(sources.vector_limit_, -1) {}

void SparseSources::Field::Evaluate(Slot slot, std::span<const std::int32_t> entries) {
  const NestedMatrix& matrix = sources_.matrix_;
  const Range range = matrix.bases.RangeOf(slot);
  ListVectors(slot);
  if (vectors_.empty()) return;
  stride_ = RoundUp(entries.empty() ? range.size : std::ssize(entries), kRowUnit);
  const Index size = std::ssize(vectors_) * stride_;
  std::fill_n(values_.Reserve(size), size, 0.0);
  const PointView targets =
      Choose(matrix.bases.Locations(range), entries, stride_, matrix.kernel.width(), targets_);
  for (const Slot partner : matrix.blocks.Partners(slot)) {
    if (!sources_[partner].vectors.empty()) AddBlock(slot, partner, targets);
  }
  if (matrix.nugget != 0 && !IsSkeleton(slot)) AddNugget(slot, entries);
}

void SparseSources::Field::ListVectors(Slot slot) {
  const NestedMatrix& matrix = sources_.matrix_;
  for (const std::int32_t vector : vectors_) row_of_vector_[vector] = -1;
  vectors_.clear();
  if (matrix.bases.RangeOf(slot).size == 0) return;
  const auto add = [&](Slot from) {
    for (const std::int32_t vector : sources_[from].vectors) {
      if (RowOf(vector) >= 0) continue;
      row_of_vector_[vector] = static_cast<std::int32_t>(vectors_.size());
      vectors_.push_back(vector);
    }
  };
  for (const Slot partner : matrix.blocks.Partners(slot)) add(partner);
  if (matrix.nugget != 0 && !IsSkeleton(slot)) add(slot);
}

void SparseSources::Field::AddBlock(Slot slot, Slot partner, PointView targets) {
  const NestedMatrix& matrix = sources_.matrix_;
  const SlotValues& source = sources_[partner];
  rows_.resize(source.vectors.size());
  std::ranges::transform(source.vectors, rows_.begin(),
                         [&](auto vector) { return row_of_vector_[vector]; });
  if (shared_.Holds(slot, partner)) {
    const RowMatrix& block = shared_.Between(partner, slot);
    MultiplyRows(std::ssize(rows_), block.rows(), stride_,
                 {source.values.data(), source.values.cols(), 1}, {block.data(), block.cols()},
                 {values_.data(), stride_, rows_.data()}, Into::kAdd);
    return;
  }
  PointView locations = matrix.bases.Locations(matrix.bases.RangeOf(partner));
  if (!IsSkeleton(partner)) {
    locations = Choose(locations, source.touched, std::ssize(source.touched), matrix.kernel.width(),
                       locations_);
  }
  constexpr Index kPiece = 128;
  double* block = block_.Reserve(kPiece * stride_);
  for (Index first = 0; first < locations.size; first += kPiece) {
    const Index count = std::min(kPiece, locations.size - first);
    matrix.kernel.Fill(locations.Slice(first, count), targets, block, stride_);
    MultiplyRows(std::ssize(rows_), count, stride_,
                 {source.values.data() + first, source.values.cols(), 1}, {block, stride_},
                 {values_.data(), stride_, rows_.data()}, Into::kAdd);
  }
}

void SparseSources::Field::AddNugget(Slot slot, std::span<const std::int32_t> entries) {
  const SlotValues& own = sources_[slot];
  for (Index j = 0; j < std::ssize(own.touched); ++j) {
    Index column = own.touched[j];
    if (!entries.empty()) {
      column = std::lower_bound(entries.begin(), entries.end(), column) - entries.begin();
      if (column == std::ssize(entries) || entries[column] != own.touched[j]) continue;
    }
    for (Index i = 0; i < std::ssize(own.vectors); ++i) {
      values_.data()[RowOf(own.vectors[i]) * stride_ + column] +=
          sources_.matrix_.nugget * own.values(i, j);
    }
  }
}

}  // namespace hcov

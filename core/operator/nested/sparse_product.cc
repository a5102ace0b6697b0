#include "core/operator/nested/sparse_product.h"

#include <algorithm>

#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/base/symmetric.h"
#include "core/operator/footprint.h"
#include "core/operator/nested/sparse_sources.h"

namespace hcov {
namespace {

constexpr Index kSlotsInRun = 32;

// Adds left[slot] * fieldᵀ to `product`, for the slots of one part: every `parts`-th run of them.
void AddProjections(const NestedMatrix& matrix, const SharedBlocks& shared,
                    const SparseSources& left, const SparseSources& right, Index part, Index parts,
                    Eigen::Map<RowMatrix> product, const Context& context) {
  SparseSources::Field field(right, shared);
  Buffer<double> transposed;
  Buffer<double> block;
  for (Slot slot = matrix.blocks.slot_count() - 1; slot >= 0; --slot) {
    const SlotValues& own = left[slot];
    if (slot / kSlotsInRun % parts != part || own.vectors.empty()) continue;
    context.ThrowIfCancelled();
    field.Evaluate(slot, own.touched);
    const Index columns = std::ssize(field.vectors());
    if (columns == 0) continue;

    const Index depth =
        IsSkeleton(slot) ? matrix.bases.RangeOf(slot).size : std::ssize(own.touched);
    const Index width = RoundUp(columns, kRowUnit);
    double* by_entry = transposed.Reserve(depth * width);
    for (Index j = 0; j < width; ++j) {
      const double* from = field.values() + std::min(j, columns - 1) * field.stride();
      for (Index p = 0; p < depth; ++p) by_entry[p * width + j] = from[p];
    }
    constexpr Index kPiece = 32;
    double* sums = block.Reserve(kPiece * width);
    for (Index first = 0; first < std::ssize(own.vectors); first += kPiece) {
      const Index rows = std::min(kPiece, std::ssize(own.vectors) - first);
      MultiplyRows(rows, depth, width, {&own.values(first, 0), own.values.cols(), 1},
                   {by_entry, width}, {sums, width}, Into::kReplace);
      for (Index i = 0; i < rows; ++i) {
        double* to = &product(own.vectors[first + i], 0);
        for (Index j = 0; j < columns; ++j) to[field.vectors()[j]] += sums[i * width + j];
      }
    }
  }
}

}  // namespace

Matrix ProjectNested(const NestedMatrix& matrix, const SharedBlocks& shared,
                     const SparseMatrix& left, const SparseMatrix& right, const Context& context) {
  context.Report("projecting", 0);
  const SparseSources sources(matrix, right, 0, right.rows(), context);
  // No two tasks add to one number, so sums need no lock and their order never varies. Splitting
  // the slots takes a copy of the result per task; splitting the rows evaluates blocks repeatedly.
  const Index values_in_copies = WorkspaceAllowance(Index{16} << 20, context.memory_limit);
  const Index parts =
      std::clamp<Index>(values_in_copies / (left.rows() * right.rows()), 1, ThreadCount());
  std::vector<Matrix> products(parts);  // Transposed.
  for (Matrix& product : products) {
    product = LargeMatrix(right.rows(), left.rows());
    product.setZero();
  }
  const Index tasks = std::min((ThreadCount() + parts - 1) / parts, left.rows());
  const Index* offsets = left.outerIndexPtr();
  const auto first_row = [&](Index task) {
    return std::lower_bound(offsets, offsets + left.rows(), left.nonZeros() * task / tasks) -
           offsets;
  };
  ParallelFor(tasks, [&](Index task) {
    const Index rows = first_row(task + 1) - first_row(task);
    const SparseSources own(matrix, left, first_row(task), rows, context);
    ParallelFor(parts, [&](Index part) {
      AddProjections(matrix, shared, own, sources, part, parts,
                     {products[part].data(), left.rows(), right.rows()}, context);
    });
  });
  for (Index part = 1; part < parts; ++part) products[0] += products[part];
  if (left.rows() != right.rows()) return products[0].transpose();
  TransposeSquare(products[0]);
  return std::move(products[0]);
}

}  // namespace hcov

#include "core/solver/skeleton/elimination.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

constexpr Index kRowsInTask = 64;

// A group's columns in a row of blocks, each padded to a multiple of kRowUnit.
struct Part {
  int node;
  Index offset;
  Index size;
};

// Sets G, Σ and the log-determinant. Returns false if the pivot block is singular.
bool FactorPivot(const Matrix& pivot, Elimination& step, const Context& context) {
  Matrix& root = step.inverse_root;
  const double sign = pivot(0, 0) < 0 ? -1 : 1;
  root = sign * pivot;
  if (FactorCholesky(root, context)) {
    step.log_determinant = 2 * root.diagonal().array().log().sum();
    step.negative = sign < 0 ? root.rows() : 0;
    step.triangular = true;
    InvertLower(root, context);
  } else {
    root = pivot;
    const Vector values = DecomposeSymmetric(root, context);
    step.log_determinant = values.array().abs().log().sum();
    step.negative = (values.array() < 0).count();
    root.transposeInPlace();
    root.array().colwise() *= values.array().abs().rsqrt();
  }
  return std::isfinite(step.log_determinant);
}

// Threads only where there is much to do: most cells run side by side instead.
void ForPieces(Index count, Index piece, double flops,
               const std::function<void(Index, Index)>& body) {
  if (flops > 3e7) {
    ParallelPieces(count, piece, body);
    return;
  }
  for (Index begin = 0; begin < count; begin += piece) body(begin, std::min(piece, count - begin));
}

// M = G * coupling.
RowMatrix Multipliers(const Elimination& step, const RowMatrix& coupling, const Context& context) {
  const Matrix& root = step.inverse_root;
  const Index rest = root.rows();
  const bool triangular = step.triangular;
  RowMatrix multipliers(rest, coupling.cols());
  const Index piece = std::clamp<Index>(RoundUp(rest / 4, 4), 16, kRowsInTask);
  ForPieces(rest, piece, static_cast<double>(root.size() * coupling.cols()),
            [&](Index begin, Index count) {
              context.ThrowIfCancelled();
              MultiplyRows(count, triangular ? begin + count : rest, coupling.cols(),
                           {root.data() + begin, 1, rest}, {coupling.data(), coupling.cols()},
                           {multipliers.data() + begin * coupling.cols(), coupling.cols()},
                           Into::kReplace);
            });
  return multipliers;
}

// Adds −Mᵀ Σ M to the updates among `parts`.
void UpdateSchurComplement(ActiveSystem& active, std::span<const Part> parts,
                           const RowMatrix& multipliers, Index negative, const Context& context) {
  struct Task {
    Coefficients left;
    Index rows;
    Index right_offset;
    Rows<double> update;
  };
  const Index depth = multipliers.rows();
  const Index stride = multipliers.cols();
  RowMatrix flipped = multipliers;
  flipped.bottomRows(depth - negative) *= -1;
  std::vector<Task> tasks;
  for (const Part& a : parts) {
    for (const Part& b : parts) {
      if (a.node > b.node || a.size == 0 || b.size == 0) continue;
      RowMatrix& update = active.Update(a.node, b.node);
      for (Index row = 0; row < a.size; row += kRowsInTask) {
        tasks.push_back({{flipped.data() + a.offset + row, 1, stride},
                         std::min(kRowsInTask, a.size - row),
                         b.offset,
                         {&update(row, 0), update.cols()}});
      }
    }
  }
  ForPieces(
      std::ssize(tasks), 1, static_cast<double>(depth * stride * stride), [&](Index i, Index) {
        context.ThrowIfCancelled();
        const Task& task = tasks[i];
        MultiplyRows(task.rows, depth, task.update.stride, task.left,
                     {multipliers.data() + task.right_offset, stride}, task.update, Into::kAdd);
      });
}

// The node's rows. Their columns are its skeleton, each neighbour, then its redundant unknowns.
// `parts` gets all but the last.
RowMatrix AssembleRows(const ActiveSystem& active, int node, std::span<const int> neighbours,
                       const Interpolation& skeleton, std::vector<Part>& parts) {
  const Index size = active.group(node).size();
  const Index rank = skeleton.rank();
  parts = {{node, 0, rank}};
  Index width = RoundUp(rank, kRowUnit);
  for (const int neighbour : neighbours) {
    parts.push_back({neighbour, width, active.group(neighbour).size()});
    width += RoundUp(parts.back().size, kRowUnit);
  }
  RowMatrix rows = RowMatrix::Zero(size, width + RoundUp(size - rank, kRowUnit));
  for (const Part& part : std::span(parts).subspan(1)) {
    active.FillBlock(node, part.node, rows.data() + part.offset, rows.cols());
  }
  RowMatrix own(size, size);
  active.FillBlock(node, node, own.data(), size);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < rank; ++j) rows(i, j) = own(i, skeleton.order[j]);
    for (Index j = rank; j < size; ++j) rows(i, width + j - rank) = own(i, skeleton.order[j]);
  }
  return rows;
}

}  // namespace

std::size_t Elimination::bytes() const {
  return sizeof(Elimination) + BytesOf(redundant) + BytesOf(coupled) + BytesOf(interpolation) +
         BytesOf(inverse_root) + BytesOf(thin_factor) + BytesOf(scales) + BytesOf(multipliers);
}

std::optional<Elimination> Eliminate(ActiveSystem& active, int node,
                                     std::span<const int> neighbours, Interpolation skeleton,
                                     const PivotPolicy& policy, const Context& context) {
  ActiveSystem::Group& group = active.group(node);
  const Index rank = skeleton.rank();
  const Index rest = group.size() - rank;
  const std::int32_t* order = skeleton.order.data();
  Elimination step;
  step.interpolation = std::move(skeleton.coefficients);

  std::vector<Part> parts;
  RowMatrix rows = AssembleRows(active, node, neighbours, skeleton, parts);
  const Index stride = rows.cols();
  const Index width = stride - RoundUp(rest, kRowUnit);
  const RowMatrix minus_t = -step.interpolation;
  ForPieces(rest, kRowsInTask, static_cast<double>(minus_t.size() * stride),
            [&](Index begin, Index count) {
              MultiplyRows(count, rank, stride, {minus_t.data() + begin * rank, rank, 1},
                           {rows.data(), stride, order},
                           {rows.data(), stride, order + rank + begin}, Into::kAdd);
            });
  RowMatrix coupling(rest, width);
  Matrix pivot(rest, rest);
  for (Index r = 0; r < rest; ++r) {
    coupling.row(r) = rows.row(order[rank + r]).head(width);
    pivot.col(r) = rows.row(order[rank + r]).segment(width, rest);
  }
  pivot.noalias() += minus_t * coupling.leftCols(rank).transpose();
  if (!FactorPivot(pivot, step, context) || (policy.definite && step.negative > 0))
    return std::nullopt;
  const RowMatrix multipliers = Multipliers(step, coupling, context);
  if (!policy.definite && width > 0) {
    const double growth = multipliers.cwiseAbs2().maxCoeff();
    const double usual = 1e3 * rows.cwiseAbs().maxCoeff();
    if (!(growth <=
          std::max(usual, policy.rounding_limit / std::numeric_limits<double>::epsilon()))) {
      return std::nullopt;
    }
  }

  for (Index r = 0; r < rest; ++r) step.redundant.push_back(group.unknowns[order[rank + r]]);
  active.Keep(node, {order, order + rank});
  group.weights = skeleton.weights;
  UpdateSchurComplement(active, parts, multipliers, step.negative, context);

  Index coupled = 0;
  for (const Part& part : parts) coupled += part.size;
  step.coupled.reserve(coupled);
  step.multipliers = LargeMatrix<RowMatrix>(rest, coupled);
  for (const Part& part : parts) {
    step.multipliers.middleCols(std::ssize(step.coupled), part.size) =
        multipliers.middleCols(part.offset, part.size);
    const Int32s& unknowns = active.group(part.node).unknowns;
    step.coupled.insert(step.coupled.end(), unknowns.begin(), unknowns.end());
  }
  return step;
}

}  // namespace hcov

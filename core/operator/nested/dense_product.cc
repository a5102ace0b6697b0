#include "core/operator/nested/dense_product.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/parallel.h"
#include "core/operator/footprint.h"

namespace hcov {
namespace {

using Transfer = NestedBases::Transfer;

constexpr Index kRowsInPiece = 1 << 13;
constexpr Index kNodesInPiece = 64;
constexpr Index kTileRows = 8;

Index WorkspaceRows(const NestedMatrix& matrix, const Panels& panels) {
  return matrix.bases.extended_size() + panels.output_size();
}

// Wide enough to pay for reading the panels, within a bound on workspace.
Index BlockWidth(Index vectors, Index rows, std::size_t memory_limit) {
  if (vectors <= 1) return 1;
  const Index values = WorkspaceAllowance(std::max(Index{96} << 20, 8 * rows), memory_limit);
  const Index widest = std::clamp<Index>(values / rows / 8 * 8, kRowUnit, 48);
  const Index passes = (vectors + widest - 1) / widest;
  return RoundUp((vectors + passes - 1) / passes, kRowUnit);
}

// The leaves of the caller's points `rows`, and the skeletons above them.
WantedRows PathsTo(const NestedMatrix& matrix, IndexSpan rows) {
  const ClusterTree& tree = *matrix.tree;
  WantedRows wanted(matrix.bases.extended_size());
  for (const Index row : rows) {
    int id = 0;
    while (!tree.node(id).is_leaf()) {
      wanted.Add(matrix.bases.transfer(id).skeleton);
      id = tree.node(id).first_child;
      if (tree.positions()[row] >= tree.node(id).begin + tree.node(id).size) ++id;
    }
    wanted.Add(matrix.bases.transfer(id).skeleton);
    wanted.Add(matrix.bases.transfer(id).inputs);
  }
  return wanted;
}

// One product on extended vectors whose rows hold `width` values.
class Pass {
 public:
  Pass(const NestedMatrix& matrix, const Panels& panels, Index width, WantedRows wanted = {})
      : matrix_(matrix),
        tree_(*matrix.tree),
        panels_(panels),
        width_(width),
        wanted_(std::move(wanted)),
        workspace_(WorkspaceRows(matrix, panels) * width),
        x_(workspace_.data()),
        y_(Row(x_, matrix.bases.extended_size())) {}

  void Run(ConstMatrixRef x, const Context& context) {
    Load(x);
    for (int level = tree_.levels() - 1; level >= 0; --level) {
      ForLevel(level, context, &Pass::Gather);
    }
    const Index points = tree_.points().rows();
    ParallelPieces(panels_.output_size(), kRowsInPiece, [&](Index begin, Index count) {
      Values(y_, begin, count).setZero();
      const Index own = std::min(count, points - begin);
      if (matrix_.nugget != 0 && own > 0) {
        Values(y_, begin, own) = matrix_.nugget * Values(x_, begin, own);
      }
    });
    panels_.Apply(x_, y_, width_, wanted_, context);
    for (int level = 0; level < tree_.levels(); ++level) ForLevel(level, context, &Pass::Spread);
  }

  void Unload(MatrixRef y) const {
    ForTiles(y_, kRowsInPiece, [&](Index first, Index count, const auto& rows) {
      for (Index j = 0; j < y.cols(); ++j) {
        double* to = y.col(j).data() + first;
        __builtin_prefetch(to + 2 * kTileRows);
        for (Index i = 0; i < count; ++i) to[i] = rows[i][j];
      }
    });
  }

  void Unload(IndexSpan rows, MatrixRef y) const {
    for (Index i = 0; i < y.rows(); ++i) {
      y.row(i) = Values(y_, tree_.positions()[rows[i]], 1).head(y.cols()).transpose();
    }
  }

 private:
  double* Row(double* values, Index row) const { return values + row * width_; }
  Eigen::Map<Vector> Values(double* values, Index begin, Index count) const {
    return {Row(values, begin), count * width_};
  }

  // Calls visit(first, count, rows) for a few of the caller's points at a time. Their rows lie
  // anywhere in `values`, so they are asked for ahead of time.
  template <typename Visit>
  void ForTiles(double* values, Index piece, const Visit& visit) const {
    const Indices& positions = tree_.positions();
    const Index ahead = width_ > kTileRows ? kTileRows : 4 * kTileRows;
    ParallelPieces(std::ssize(positions), piece, [&](Index begin, Index size) {
      const Index end = begin + size;
      std::array<double*, kTileRows> rows = {};
      for (Index first = begin; first < end; first += kTileRows) {
        const Index count = std::min(kTileRows, end - first);
        for (Index i = 0; i < count; ++i) {
          rows[i] = Row(values, positions[first + i]);
          const double* later = Row(values, positions[std::min(first + i + ahead, end - 1)]);
          for (Index j = 0; j < width_; j += 8) __builtin_prefetch(later + j);
        }
        visit(first, count, rows);
      }
    });
  }

  void Load(ConstMatrixRef x) {
    // Copies of a point add up in one row, so they cannot be loaded by several threads.
    const bool copies = tree_.has_copies();
    if (copies) Values(x_, 0, tree_.points().rows()).setZero();
    ForTiles(x_, copies ? x.rows() : kRowsInPiece, [&](Index first, Index count, const auto& rows) {
      for (Index j = 0; j < x.cols(); ++j) {
        const double* from = x.col(j).data() + first;
        __builtin_prefetch(from + 2 * kTileRows);
        if (copies) {
          for (Index i = 0; i < count; ++i) rows[i][j] += from[i];
        } else {
          for (Index i = 0; i < count; ++i) rows[i][j] = from[i];
        }
      }
      for (Index j = x.cols(); j < width_; ++j) {
        for (Index i = 0; i < count; ++i) rows[i][j] = 0;
      }
    });
  }

  void ForLevel(int level, const Context& context,
                void (Pass::*step)(const Transfer&, Buffer<double>&)) {
    const Index nodes = tree_.level_size(level);
    const Index piece = std::clamp<Index>(nodes / ThreadCount() / 4, 1, kNodesInPiece);
    ParallelPieces(nodes, piece, [&](Index begin, Index count) {
      context.ThrowIfCancelled();
      Buffer<double> scratch;
      for (Index i = begin; i < begin + count; ++i) {
        const Transfer& transfer =
            matrix_.bases.transfer(tree_.level_begin(level) + static_cast<int>(i));
        if (transfer.rank() > 0) (this->*step)(transfer, scratch);
      }
    });
  }

  // skeleton = the inputs that it keeps + coefficientsᵀ * the other inputs.
  void Gather(const Transfer& transfer, Buffer<double>& scratch) {
    const Index rank = transfer.rank();
    const double* inputs = Row(x_, transfer.inputs.begin);
    double* skeleton = Row(x_, transfer.skeleton.begin);
    if (width_ > 1) {
      for (Index s = 0; s < transfer.kept(); ++s) {
        std::copy_n(inputs + transfer.order[s] * width_, width_, skeleton + s * width_);
      }
      MultiplyRows(rank, transfer.rest(), width_, {transfer.coefficients, 1, rank},
                   {inputs, width_, transfer.rest_order()}, {skeleton, width_},
                   transfer.shared ? Into::kReplace : Into::kAdd);
      return;
    }
    double* sum = scratch.Reserve(RoundUp(rank, kRowUnit));
    SumRows(transfer.coefficients, transfer.rest(), rank, {inputs, 1, transfer.rest_order()}, sum);
    std::copy_n(sum, rank, skeleton);
    for (Index s = 0; s < transfer.kept(); ++s) skeleton[s] += inputs[transfer.order[s]];
  }

  void Spread(const Transfer& transfer, Buffer<double>& scratch) {
    if (!wanted_.AnyOf(transfer.skeleton)) return;
    const Index rank = transfer.rank();
    const double* skeleton = Row(y_, transfer.skeleton.begin);
    double* inputs = Row(y_, transfer.inputs.begin);
    if (width_ > 1) {
      SpreadToInputs(transfer, skeleton, inputs, width_, Into::kAdd);
      return;
    }
    const Index padded = RoundUp(rank, kRowUnit);
    double* values = scratch.Reserve(padded);
    std::fill_n(values + padded - kRowUnit, kRowUnit, 0.0);
    std::copy_n(skeleton, rank, values);
    for (Index s = 0; s < transfer.kept(); ++s) inputs[transfer.order[s]] += skeleton[s];
    AddRowDots(transfer.coefficients, transfer.rest(), rank, values,
               {inputs, 1, transfer.rest_order()});
  }

  const NestedMatrix& matrix_;
  const ClusterTree& tree_;
  const Panels& panels_;
  Index width_;
  WantedRows wanted_;
  Buffer<double> workspace_;  // In one piece, which the allocator can give to any narrower pass.
  double* x_;
  double* y_;
};

}  // namespace

void SpreadToInputs(const Transfer& transfer, const double* skeleton, double* inputs, Index width,
                    Into into) {
  for (Index s = 0; s < transfer.kept(); ++s) {
    const double* from = skeleton + s * width;
    double* to = inputs + transfer.order[s] * width;
    if (into == Into::kReplace) {
      std::copy_n(from, width, to);
    } else {
      Eigen::Map<Vector>(to, width) += Eigen::Map<const Vector>(from, width);
    }
  }
  MultiplyRows(transfer.rest(), transfer.rank(), width, {transfer.coefficients, transfer.rank(), 1},
               {skeleton, width}, {inputs, width, transfer.rest_order()}, into);
}

double NestedWorkspaceBytes(const NestedMatrix& matrix, const Panels& panels, Index columns,
                            std::size_t memory_limit) {
  const Index rows = WorkspaceRows(matrix, panels);
  return 8 * static_cast<double>(rows * BlockWidth(columns, rows, memory_limit));
}

Work NestedProductWork(const NestedMatrix& matrix, const Panels& panels, Index columns) {
  const Index rows = WorkspaceRows(matrix, panels);
  const auto vectors = static_cast<double>(columns);
  const double passes = std::ceil(vectors / static_cast<double>(BlockWidth(columns, rows, 0)));
  Work one = matrix.bases.ProductWork();
  one += panels.ProductWork();
  // The operand is read, the result written, and the workspace written and read.
  const auto vector_bytes = static_cast<double>(16 * (std::ssize(matrix.tree->order()) + rows));
  return {.bytes = passes * one.bytes + vectors * vector_bytes,
          .flops = vectors * one.flops,
          .evaluations = passes * one.evaluations};
}

Matrix ApplyNested(const NestedMatrix& matrix, const Panels& panels, ConstMatrixRef x,
                   const Context& context) {
  const Index width = BlockWidth(x.cols(), WorkspaceRows(matrix, panels), context.memory_limit);
  Pass pass(matrix, panels, width);
  Matrix y = LargeMatrix(x.rows(), x.cols());
  for (Index first = 0; first < x.cols(); first += width) {
    const Index count = std::min(width, x.cols() - first);
    pass.Run(x.middleCols(first, count), context);
    pass.Unload(y.middleCols(first, count));
  }
  return y;
}

Matrix ApplyNestedRows(const NestedMatrix& matrix, const Panels& panels, IndexSpan rows,
                       ConstMatrixRef x, const Context& context) {
  Pass pass(matrix, panels, RoundUp(x.cols(), kRowUnit), PathsTo(matrix, rows));
  pass.Run(x, context);
  Matrix y(std::ssize(rows), x.cols());
  pass.Unload(rows, y);
  return y;
}

}  // namespace hcov

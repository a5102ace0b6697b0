#include "core/operator/nested/nested.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/archive.h"
#include "core/operator/far_field.h"
#include "core/operator/measurement_matrix.h"
#include "core/operator/nested/dense_product.h"
#include "core/operator/nested/local_cells.h"
#include "core/operator/nested/sparse_product.h"
#include "core/operator/structure.h"

namespace hcov {
namespace {

class NestedCovariance final : public Covariance {
 public:
  NestedCovariance(const std::shared_ptr<const KernelEntries>& entries,
                   std::unique_ptr<const NestedMatrix> matrix, const OperatorShape& shape,
                   double row_tolerance, const Accuracy& accuracy, const Context& context)
      : Covariance(entries, accuracy),
        shape_(shape),
        row_tolerance_(row_tolerance),
        matrix_(std::move(matrix)),
        panels_(*matrix_, PanelOptions(context.memory_limit), context) {}

  Method method() const override { return shape_.method; }
  std::size_t bytes() const override {
    return exact().bytes() + matrix_->bytes() + panels_.bytes();
  }
  Index rounded_entries() const { return panels_.rounded_entries(); }

  double WorkspaceBytes(Index columns, std::size_t memory_limit) const override {
    return NestedWorkspaceBytes(*matrix_, panels_, columns, memory_limit);
  }

  Work BuildWork() const {
    Work work = matrix_->bases.build_work();
    return work += {.bytes = static_cast<double>(bytes()),
                    .evaluations = static_cast<double>(panels_.stored_entries())};
  }

  Work ProductWork(Index columns) const { return NestedProductWork(*matrix_, panels_, columns); }

  void Describe(StructureBuilder& structure) const override {
    const ClusterTree& tree = *matrix_->tree;
    structure.SetSize(tree.points().rows());
    for (Slot slot = 0; slot < matrix_->blocks.slot_count(); ++slot) {
      const ClusterTree::Node& rows = tree.node(NodeOf(slot));
      const Index rank = matrix_->bases.RangeOf(slot).size;
      if (IsSkeleton(slot) && rank > 0) structure.AddRank(rows.level, rank);
      for (const Slot partner : matrix_->blocks.Partners(slot)) {
        if (partner < slot) continue;
        const ClusterTree::Node& columns = tree.node(NodeOf(partner));
        const bool far = IsSkeleton(slot) || IsSkeleton(partner);
        // A shared skeleton can have more entries than its node has points.
        const Index block_rank =
            std::min({rank, matrix_->bases.RangeOf(partner).size, rows.size, columns.size});
        structure.AddBlock({rows.begin, rows.size, columns.begin, columns.size,
                            far ? block_rank : Structure::kDense});
      }
    }
  }

  bool can_save() const override { return true; }

  void Save(Writer& writer) const override {
    writer.Write(shape_.tolerance);
    writer.WriteFlag(shape_.few_products);
    writer.Write(row_tolerance_);
    writer.Write(rounded_entries());
    matrix_->Save(writer);
  }

 private:
  Panels::Options PanelOptions(std::size_t memory_limit) const {
    // The plan of the panels takes about four times as much as the list of blocks.
    const std::size_t held = exact().bytes() + matrix_->bytes() + 4 * matrix_->blocks.bytes();
    return {.rounding_tolerance = 0.3 * row_tolerance_ * std::sqrt(static_cast<double>(size())),
            .storage_limit = StorageAllowance(shape_, held, memory_limit)};
  }

  // Whether the vectors miss enough of the leaves for the sparse passes to pay.
  bool IsSparse(const SparseMatrix& vectors) const {
    return hcov::IsSparse(static_cast<double>(vectors.nonZeros()), vectors.rows(), size());
  }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    return ApplyNested(*matrix_, panels_, x, context);
  }

  Matrix DoApplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const override {
    return ApplyNestedRows(*matrix_, panels_, rows, x, context);
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    if (IsSparse(left) && IsSparse(right))
      return ProjectNested(*matrix_, panels_.shared(), left, right, context);
    return Covariance::DoProject(left, right, context);
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                      const TileVisitor& visit, const Context& context) const override {
    if (IsSparse(right)) {
      VisitNested(*matrix_, panels_.shared(), right, mix, needed, visit, context);
    } else {
      Covariance::DoVisitProduct(right, mix, needed, visit, context);
    }
  }

  OperatorShape shape_;
  double row_tolerance_;
  std::unique_ptr<const NestedMatrix> matrix_;
  Panels panels_;
};

Index LeafSizeNear(double size) { return std::clamp<Index>(std::lround(size), 32, 256); }

bool HasLocalCells(const KernelEvaluator& kernel, Method method) {
  return method == Method::kH2 && kernel.has_ellipsoids_only();
}

// On a sheet, 3 halvings give 4 cells and not 8, so 2 nodes in 5 have an only child.
bool FillsVolume(const ClusterTree& tree) {
  std::array<int, 3> by_children = {};
  for (int id = 0; id < tree.node_count(); ++id) ++by_children.at(tree.node(id).children);
  return 4 * by_children[1] <= by_children[2];
}

}  // namespace

ClusterTree NestedTree(const KernelEntries& entries, Method method, double tolerance,
                       const Context& context, Index leaf_size) {
  const KernelEvaluator& kernel = entries.evaluator();
  const double digits = -std::log10(tolerance);
  if (HasLocalCells(kernel, method)) {
    const double usual = kernel.dimension() <= 2 ? 10 * digits : 4 * digits * digits;
    return LocalTree(entries, leaf_size > 0 ? leaf_size : LeafSizeNear(usual), context);
  }
  if (leaf_size > 0) return entries.Tree(leaf_size, context);
  const auto with_leaves = [&](double size) {
    // An analytic kernel has no near field to grow with the leaves, once they are small enough.
    const bool resolved = entries.size() > 100'000 && kernel.analytic_radius() > 0;
    return entries.Tree(LeafSizeNear(resolved ? 2 * size : size), context);
  };
  if (kernel.dimension() <= 2) return with_leaves(7 * digits);
  if (kernel.dimension() == 3 && method == Method::kH2 && kernel.smooth_away_from_origin()) {
    // Leaves must be about as large as a shared skeleton to take one.
    ClusterTree tree = with_leaves(5 * digits * digits);
    if (FillsVolume(tree)) return tree;
  }
  return with_leaves(1.7 * digits * digits);
}

std::unique_ptr<Covariance> BuildNested(const std::shared_ptr<const KernelEntries>& entries,
                                        const std::shared_ptr<const ClusterTree>& tree,
                                        const OperatorShape& shape, double row_tolerance,
                                        const Context& context, double effort) {
  const Admissibility admissibility =
      HasLocalCells(entries->evaluator(), shape.method)
          ? LocalAdmissibility(*tree, effort, context)
          : AdmissibilityFor(*tree, entries->evaluator(), shape.method == Method::kHss);
  auto matrix = std::make_unique<const NestedMatrix>(tree, entries->evaluator(), admissibility,
                                                     row_tolerance, context);
  return std::make_unique<NestedCovariance>(entries, std::move(matrix), shape, row_tolerance,
                                            Accuracy{}, context);
}

std::unique_ptr<Covariance> LoadNested(Reader& reader,
                                       const std::shared_ptr<const KernelEntries>& entries,
                                       Method method, const Accuracy& accuracy,
                                       const Context& context) {
  const OperatorShape shape = {.method = method,
                               .size = entries->size(),
                               .dimension = entries->evaluator().dimension(),
                               .tolerance = reader.Read<double>(),
                               .few_products = reader.ReadFlag(),
                               .has_local_lengths = entries->HasLocalLengths()};
  RequireIntact(shape.tolerance > 0 && shape.tolerance < 1, "tolerance");
  const auto row_tolerance = reader.Read<double>();
  const auto rounded_entries = reader.Read<Index>();
  auto covariance = std::make_unique<NestedCovariance>(
      entries, std::make_unique<const NestedMatrix>(*entries, reader, context), shape,
      row_tolerance, accuracy, context);
  // With more room, more is rounded than the saved accuracy accounts for.
  if (covariance->rounded_entries() > rounded_entries) covariance->MeasureAccuracy(context);
  return covariance;
}

Work BuildWork(const Covariance& nested) {
  return dynamic_cast<const NestedCovariance&>(nested).BuildWork();
}

Work ProductWork(const Covariance& nested, Index columns) {
  return dynamic_cast<const NestedCovariance&>(nested).ProductWork(columns);
}

}  // namespace hcov

#include "core/operator/nested/nested.h"

#include <algorithm>
#include <cmath>

#include "core/operator/far_field.h"
#include "core/operator/nested/dense_product.h"
#include "core/operator/nested/sparse_product.h"

namespace hcov {
namespace {

// Beyond this, blocks are evaluated again in each product.
std::size_t StorageLimit(Index points, bool few_products) {
  if (few_products) return std::size_t{64} << 20;
  return std::max<std::size_t>(std::size_t{768} << 20, std::size_t{1100} * points);
}

class NestedCovariance final : public Covariance {
 public:
  NestedCovariance(const std::shared_ptr<const KernelEntries>& entries,
                   const std::shared_ptr<const ClusterTree>& tree,
                   const Admissibility& admissibility, double row_tolerance, bool few_products,
                   const Context& context)
      : Covariance(entries),
        method_(admissibility.weak() ? Method::kHss : Method::kH2),
        matrix_(tree, entries->evaluator(), admissibility, row_tolerance, context),
        panels_(*tree, matrix_.blocks, matrix_.bases, matrix_.kernel,
                {.rounding_tolerance = 0.3 * row_tolerance * std::sqrt(static_cast<double>(size())),
                 .storage_limit = StorageLimit(size(), few_products)},
                context) {}

  Method method() const override { return method_; }

  std::size_t bytes() const override {
    return exact().bytes() + matrix_.tree->bytes() + matrix_.blocks.bytes() +
           matrix_.bases.bytes() + panels_.bytes();
  }

 private:
  // Whether the vectors miss enough of the leaves for the sparse passes to pay.
  bool IsSparse(const SparseMatrix& vectors) const {
    return vectors.nonZeros() <= vectors.rows() * size() / 8;
  }

  Matrix DoApply(ConstMatrixRef x, const Context& context) const override {
    return ApplyNested(matrix_, panels_, x, context);
  }

  Matrix DoProject(const SparseMatrix& left, const SparseMatrix& right,
                   const Context& context) const override {
    if (IsSparse(left) && IsSparse(right)) return ProjectNested(matrix_, left, right, context);
    return Covariance::DoProject(left, right, context);
  }

  void DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, const TileVisitor& visit,
                      const Context& context) const override {
    if (IsSparse(right)) {
      VisitNested(matrix_, right, mix, visit, context);
    } else {
      Covariance::DoVisitProduct(right, mix, visit, context);
    }
  }

  Method method_;
  NestedMatrix matrix_;
  Panels panels_;
};

}  // namespace

Index NestedLeafSize(const KernelEvaluator& kernel, Index points, double tolerance) {
  const double digits = -std::log10(tolerance);
  const double size = kernel.dimension() <= 2 ? 7 * digits : 1.7 * digits * digits;
  // An analytic kernel has no near field to grow with the leaves, once they are small enough.
  const bool resolved = points > 100'000 && kernel.analytic_radius() > 0;
  return std::clamp<Index>(std::lround(resolved ? 2 * size : size), 32, 256);
}

std::unique_ptr<Covariance> BuildNested(const std::shared_ptr<const KernelEntries>& entries,
                                        const std::shared_ptr<const ClusterTree>& tree,
                                        Method method, double row_tolerance, bool few_products,
                                        const Context& context) {
  const Admissibility admissibility =
      AdmissibilityFor(*tree, entries->evaluator(), method == Method::kHss);
  return std::make_unique<NestedCovariance>(entries, tree, admissibility, row_tolerance,
                                            few_products, context);
}

}  // namespace hcov

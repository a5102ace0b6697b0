#include "core/solver/linked.h"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/parallel.h"

namespace hcov {
namespace {

// A link whose term is a smaller share of what is left only costs time.
constexpr double kFaint = 0.003;
constexpr double kLeastLeft = 1e-12;

using Row = std::vector<std::pair<Index, double>>;

// The last of `rows`, given the others. Where they are not definite together, it stands alone.
Row Conditioned(const Indices& rows, const Matrix& block) {
  const Index last = block.rows() - 1;
  const Eigen::LLT<Matrix> factor(block);
  const double own = std::abs(block(last, last));
  const bool is_definite = factor.info() == Eigen::Success &&
                           std::pow(factor.matrixLLT()(last, last), 2) > kLeastLeft * own;
  if (!is_definite) return {{rows[last], own > 0 ? 1 / std::sqrt(own) : 1}};
  const Vector weights = factor.matrixU().solve(Vector::Unit(last + 1, last));
  Row row;
  for (Index k = 0; k <= last; ++k) {
    if (k == last || std::abs(weights[k]) * std::sqrt(block(k, k)) > kFaint) {
      row.emplace_back(rows[k], weights[k]);
    }
  }
  std::ranges::sort(row);
  return row;
}

class RootInverse final : public Preconditioner {
 public:
  explicit RootInverse(SparseMatrix& root) { root_.swap(root); }

  Matrix Solve(ConstMatrixRef b, const Context& /*context*/) const override {
    return MultiplyTransposed(root_, Multiply(root_, b));
  }
  bool is_definite() const override { return true; }
  std::size_t bytes() const override { return SparseBytes(root_); }

 private:
  SparseMatrix root_;
};

}  // namespace

SparseMatrix DecorrelateByLinks(const std::function<Matrix(const Indices&)>& block,
                                const Links& links, const std::vector<bool>& used,
                                const Context& context) {
  const Index size = std::ssize(links);
  std::vector<Row> rows(size);
  ParallelPieces(size, 256, [&](Index first, Index count) {
    context.ThrowIfCancelled();
    for (Index i = first; i < first + count; ++i) {
      if (!used[i]) continue;
      Indices near = links[i];
      std::erase_if(near, [&](Index j) { return !used[j]; });
      near.push_back(i);
      rows[i] = Conditioned(near, block(near));
    }
  });
  SparseMatrix root(size, size);
  for (Index i = 0; i < size; ++i) {
    root.startVec(i);
    for (const auto& [j, value] : rows[i]) root.insertBack(i, j) = value;
  }
  root.finalize();
  return root;
}

std::unique_ptr<Preconditioner> InverseFromRoot(SparseMatrix root) {
  return std::make_unique<RootInverse>(root);
}

}  // namespace hcov

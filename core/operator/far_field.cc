#include "core/operator/far_field.h"

#include <algorithm>

#include "core/base/linalg.h"

namespace hcov {

Admissibility AdmissibilityFor(const ClusterTree& tree, const KernelEvaluator& kernel, bool weak) {
  return {tree,
          {.weak = weak,
           .resolved_side = kernel.analytic_radius(),
           .support_radius = kernel.support_radius()}};
}

FarField::FarField(const KernelEvaluator& kernel, const Matrix& points, Vector weights,
                   double tolerance, const Context& context)
    : kernel_(kernel),
      points_(points),
      weights_(std::move(weights)),
      tolerance_(tolerance),
      context_(context) {}

void FarField::AddProxies(const Proxies& proxies, double scale, const ClusterTree& tree, int node) {
  Matrix centred = points_;
  for (int a = 0; a < tree.dimension(); ++a) centred.col(a).array() -= tree.centre(node, a);
  Eigen::Map<RowMatrix> rows = Append(evaluated_, proxies.weights.size());
  kernel_.Fill(proxies.offsets, centred, rows.data(), rows.cols());
  for (Index i = 0; i < rows.rows(); ++i) rows.row(i) *= scale * proxies.weights[i];
}

void FarField::AddPoints(const Matrix& points, ConstVectorRef weights) {
  Eigen::Map<RowMatrix> rows = Append(evaluated_, points.rows());
  kernel_.Fill(points, points_, rows.data(), rows.cols());
  for (Index i = 0; i < rows.rows(); ++i) rows.row(i) *= weights[i];
}

Interpolation FarField::Interpolate() {
  for (Stack* stack : {&evaluated_, &given_}) {
    if (stack->rows > 3 * points_.rows()) Shrink(*stack);
  }
  evaluated_.values.insert(evaluated_.values.end(), given_.values.begin(), given_.values.end());
  evaluated_.rows += given_.rows;
  return InterpolateColumns(View(evaluated_), weights_, tolerance_, context_);
}

Eigen::Map<RowMatrix> FarField::View(Stack& stack) const {
  return {stack.values.data(), stack.rows, points_.rows()};
}

Eigen::Map<RowMatrix> FarField::Append(Stack& stack, Index count) const {
  const Index columns = points_.rows();
  if (stack.rows > 8 * columns + 512) Shrink(stack);
  stack.values.resize((stack.rows + count) * columns);
  stack.rows += count;
  return {stack.values.data() + (stack.rows - count) * columns, count, columns};
}

// Replaces A by a square R with RᵀR = AᵀA. Forming AᵀA is several times faster than QR, but blurs
// what lies below 1e-7 ‖A‖.
void FarField::Shrink(Stack& stack) const {
  context_.ThrowIfCancelled();
  const Index columns = points_.rows();
  const Eigen::Map<RowMatrix> tall = View(stack);
  double squared_norm = 0;
  for (Index i = 0; i < tall.rows(); ++i) {
    squared_norm += tall.row(i).transpose().cwiseProduct(weights_).squaredNorm();
  }
  Matrix square;
  const double blur = 1e-15 * squared_norm;
  if (blur > 0 && 100 * blur * static_cast<double>(columns) < tolerance_ * tolerance_) {
    Matrix gram = Matrix::Zero(columns, columns);
    gram.selfadjointView<Eigen::Lower>().rankUpdate(tall.transpose());
    gram.diagonal() += blur * weights_.cwiseAbs2().cwiseInverse();
    if (FactorCholesky(gram, context_)) square = gram.transpose().triangularView<Eigen::Upper>();
  }
  if (square.size() == 0) square = QrFactor(tall).R();
  stack.rows = columns;
  stack.values.resize(columns * columns);
  View(stack) = square;
}

}  // namespace hcov

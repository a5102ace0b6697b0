#include "core/inference/fit/validation.h"

#include <limits>
#include <utility>

#include "core/base/linalg.h"
#include "core/base/random.h"

namespace hcov {

std::vector<Indices> DealFolds(Index size, Index folds) {
  Indices order = AllIndices(size);
  Random random(12);
  std::vector<Indices> dealt(folds);
  for (Index i = 0; i < size; ++i) {
    std::swap(order[i], order[i + random.Below(size - i)]);
    dealt[i % folds].push_back(order[i]);
  }
  return dealt;
}

CrossValidation EmptyValidation(Index size, Index folds) {
  const Vector none = Vector::Constant(size, std::numeric_limits<double>::quiet_NaN());
  return {folds > 0 ? folds : size, none, none};
}

void HoldOut(IndexSpan rows, Matrix block, const Vector& weights, const Vector& zero,
             CrossValidation& validation, const Context& context) {
  if (!FactorCholesky(block, context)) return;
  if ((block.diagonal().array().square() <= zero.array()).any()) return;
  InvertLower(block);
  const Vector white = block * weights;
  for (Index i = 0; i < block.cols(); ++i) {
    validation.residuals[rows[i]] = block.col(i).dot(white);
    validation.standardized[rows[i]] = validation.residuals[rows[i]] / block.col(i).norm();
  }
}

}  // namespace hcov

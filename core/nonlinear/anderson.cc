#include "core/nonlinear/anderson.h"

#include "core/base/linalg.h"

namespace hcov {

Vector Anderson::Next(Vector image, Vector residual) {
  constexpr double kRidge = 1e-10;
  if (images_.size() > depth_) {
    images_.pop_front();
    residuals_.pop_front();
  }
  const Index count = std::ssize(images_);
  Matrix changes(residual.size(), count);
  for (Index k = 0; k < count; ++k) changes.col(k) = residual - residuals_[k];
  Matrix gram = changes.transpose() * changes;
  gram.diagonal() *= 1 + kRidge;
  Vector shares = changes.transpose() * residual;

  Vector next = image;
  if (count > 0 && FactorCholesky(gram, {})) {
    SolveLower(gram, Transpose::kNo, shares);
    SolveLower(gram, Transpose::kYes, shares);
    for (Index k = 0; k < count; ++k) next -= shares[k] * (image - images_[k]);
  }
  images_.push_back(std::move(image));
  residuals_.push_back(std::move(residual));
  return next;
}

}  // namespace hcov

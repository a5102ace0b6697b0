#include "hcov/detail/noise.h"

#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/validate.h"
#include "core/operator/entries.h"
#include "hcov/detail/covariance.h"

namespace hcov {

Noise Noise::Scalar(double variance) {
  RequireIn("noise", std::isfinite(variance), "{}; it must be finite", variance);
  Noise noise;
  noise.scalar_ = variance;
  return noise;
}

Noise Noise::Diagonal(Vector variances) {
  RequireFinite("noise", variances);
  Noise noise;
  noise.diagonal_ = std::move(variances);
  return noise;
}

Noise Noise::Full(Matrix covariance) {
  Noise noise;
  noise.full_ = RequireSymmetric("noise", std::move(covariance));
  noise.diagonal_ = noise.full_.diagonal();
  return noise;
}

Noise Noise::Structured(std::shared_ptr<const Covariance> covariance, bool may_compress) {
  Noise noise;
  noise.diagonal_ = covariance->exact().Diagonal();
  noise.structured_ = std::move(covariance);
  noise.may_compress_ = may_compress;
  return noise;
}

const Covariance* Noise::compressed() const {
  return may_compress_ && !IsExact(structured_->method()) ? structured_.get() : nullptr;
}

void Noise::CheckSize(Index count) const {
  RequireIn("noise", diagonal_.size() == 0 || diagonal_.size() == count,
            "{} rows; it must be one number or have a row per observation, {}", diagonal_.size(),
            count);
}

void Noise::CheckIsCovariance() const {
  RequireIn("noise", scalar_ >= 0, "{}; a variance must be at least 0", scalar_);
  for (Index i = 0; i < diagonal_.size(); ++i) {
    RequireIn("noise", diagonal_[i] >= 0, "{} in row {}; a variance must be at least 0",
              diagonal_[i], i + 1);
  }
  if (!is_full()) return;
  // A test only: the margin lets a semidefinite matrix pass despite rounding.
  Matrix trial = full_;
  trial.diagonal().array() += 1e-10 * diagonal_.array() + 1e-300;
  RequireIn("noise", FactorCholesky(trial, {}),
            "the matrix has a negative eigenvalue; a covariance must be positive semidefinite");
}

Vector Noise::Variances(Index count) const {
  return diagonal_.size() > 0 ? diagonal_ : Vector::Constant(count, scalar_);
}

void Noise::AddProduct(ConstMatrixRef x, MatrixRef y) const {
  if (structured_) {
    y += may_compress_ || IsExact(structured_->method())
             ? structured_->ApplyUnchecked(x, {})
             : structured_->exact().MultiplyRows(AllIndices(x.rows()), x, {});
  } else if (is_full()) {
    y.noalias() += full_ * x;
  } else if (diagonal_.size() > 0) {
    y += diagonal_.asDiagonal() * x;
  } else {
    y += scalar_ * x;
  }
}

Matrix Noise::Block(IndexSpan observations) const {
  Matrix block = Matrix::Zero(std::ssize(observations), std::ssize(observations));
  AddBlock(observations, block);
  return block;
}

void Noise::AddBlock(IndexSpan observations, MatrixRef sum) const {
  constexpr Index kStrip = 128;
  if (structured_) {
    ParallelPieces(sum.cols(), kStrip, [&](Index first, Index count) {
      sum.middleCols(first, count) +=
          structured_->exact().Block(observations.subspan(first, count), observations).transpose();
    });
  } else if (is_full()) {
    sum += full_(observations, observations);
  } else {
    for (Index j = 0; j < sum.cols(); ++j) {
      sum(j, j) += diagonal_.size() > 0 ? diagonal_[observations[j]] : scalar_;
    }
  }
}

}  // namespace hcov

#include "core/inference/saddle_system.h"

#include <Eigen/Householder>
#include <algorithm>

#include "core/base/archive.h"

namespace hcov {

SaddleSystem::SaddleSystem(Matrix psi, const Matrix& f, Vector row_scales, const Context& context)
    : row_scales_(std::move(row_scales)),
      qr_(row_scales_.asDiagonal() * f),
      t_transposed_(qr_.R().transpose()),
      rotated_(std::move(psi)) {
  context.Report("factoring", 0);
  rotated_.array().colwise() *= row_scales_.array();
  rotated_.array().rowwise() *= row_scales_.transpose().array();
  const double norm = OneNorm(rotated_);
  qr_.ApplyQ(Transpose::kYes, rotated_);
  rotated_.transposeInPlace();
  qr_.ApplyQ(Transpose::kYes, rotated_);
  if (free_size() == 0) return;

  Matrix factor = FreeBlock();
  definite_ = FactorCholesky(factor, context);
  double reciprocal_condition = 0;
  if (definite_) {
    reciprocal_condition = CholeskyReciprocalCondition(factor, norm);
    rotated_.bottomRightCorner(free_size(), free_size()) = factor;
  } else {
    factor = FreeBlock();
    indefinite_ = IndefiniteFactor(std::move(factor), context);
    reciprocal_condition = indefinite_.ReciprocalCondition(norm);
  }
  if (!(reciprocal_condition > kSingularCondition)) {
    Fail(ErrorCode::kNumerical,
         "H Q Hᵀ + R is numerically singular: under this kernel some observations follow from the "
         "others. Give them a noise variance of at least {:.0e}, or choose a rougher kernel",
         1e-11 * norm / row_scales_.cwiseAbs2().minCoeff());
  }
}

SaddleSystem::SaddleSystem(Reader& reader, Index rows, Index columns)
    : row_scales_(reader.ReadMatrix<Vector>()),
      qr_(reader, rows, columns),
      t_transposed_(qr_.R().transpose()),
      rotated_(reader.ReadMatrix<Matrix>()),
      definite_(reader.ReadFlag()),
      indefinite_(reader) {
  RequireIntact(row_scales_.size() == rows && HasShape(rotated_, rows, rows) &&
                    indefinite_.size() == (definite_ ? 0 : free_size()),
                "factored system");
}

void SaddleSystem::Save(Writer& writer) const {
  writer.WriteMatrix(row_scales_);
  qr_.Save(writer);
  writer.WriteMatrix(rotated_);
  writer.WriteFlag(definite_);
  indefinite_.Save(writer);
}

SaddleSystem::Solution SaddleSystem::Solve(ConstMatrixRef y, ConstMatrixRef g) const {
  const Index p = terms();
  Matrix rotated_y = row_scales_.asDiagonal() * y;
  qr_.ApplyQ(Transpose::kYes, rotated_y);

  Matrix weights(y.rows(), y.cols());
  auto fixed = weights.topRows(p);
  auto free = weights.bottomRows(free_size());
  fixed = g;
  SolveLower(t_transposed_, Transpose::kNo, fixed);
  free = rotated_y.bottomRows(free_size()) - rotated_.bottomLeftCorner(free_size(), p) * fixed;
  if (definite_) {
    SolveLower(FreeBlock(), Transpose::kNo, free);
    SolveLower(FreeBlock(), Transpose::kYes, free);
  } else {
    indefinite_.Solve(free);
  }
  Matrix coefficients = rotated_y.topRows(p) - rotated_.topRows(p) * weights;
  SolveLower(t_transposed_, Transpose::kYes, coefficients);
  qr_.ApplyQ(Transpose::kNo, weights);
  weights.array().colwise() *= row_scales_.array();
  return {std::move(weights), std::move(coefficients)};
}

// With C the Cholesky factor: mix₁ = D Q₁ T⁻ᵀ, mix₂ = D Q₂ C⁻ᵀ, shift = mix₂ᵀ Ψ mix₁ and
// drift_form = mix₁ᵀ Ψ mix₁.
SaddleSystem::QuadraticForm SaddleSystem::Form(const Context& context) const {
  const Index p = terms();
  QuadraticForm form;
  form.mix = Matrix::Identity(rotated_.rows(), rotated_.rows());
  SolveLower(t_transposed_, Transpose::kNo, form.mix.topLeftCorner(p, p));
  SolveLower(FreeBlock(), Transpose::kYes, form.mix.bottomRightCorner(free_size(), free_size()),
             context);
  const Matrix inverse_t = form.mix.topLeftCorner(p, p);
  form.shift = rotated_.bottomLeftCorner(free_size(), p) * inverse_t;
  SolveLower(FreeBlock(), Transpose::kNo, form.shift);
  // The norm stays as it is if mix₂ᵀ and the shift turn together.
  Vector work(rotated_.rows());
  for (Index a = 0; a < std::min(p, free_size()); ++a) {
    const Index rest = free_size() - a;
    Vector reflector(rest - 1);
    double scale = 0;
    double length = 0;
    form.shift.col(a).tail(rest).makeHouseholder(reflector, scale, length);
    form.shift.bottomRows(rest).applyHouseholderOnTheLeft(reflector, scale, work.data());
    form.shift.col(a).tail(rest - 1).setZero();
    form.mix.rightCols(rest).applyHouseholderOnTheRight(reflector, scale, work.data());
  }
  form.drift_form = inverse_t.transpose() * rotated_.topLeftCorner(p, p) * inverse_t;
  qr_.ApplyQ(Transpose::kNo, form.mix);
  form.mix.array().colwise() *= row_scales_.array();
  return form;
}

// C⁻ᵀ is upper triangular, so a block of its columns needs only the rows up to its end.
void SaddleSystem::VisitRoot(const std::function<void(const Matrix&)>& visit,
                             const Context& context) const {
  constexpr Index kBlock = 512;
  for (Index first = 0; first < free_size(); first += kBlock) {
    const Index count = std::min(kBlock, free_size() - first);
    const Index end = first + count;
    Matrix block = Matrix::Zero(rotated_.rows(), count);
    block.middleRows(terms() + first, count).setIdentity();
    SolveLower(FreeBlock().topLeftCorner(end, end), Transpose::kYes, block.middleRows(terms(), end),
               context);
    qr_.ApplyQ(Transpose::kNo, block);
    block.array().colwise() *= row_scales_.array();
    visit(block);
  }
}

std::size_t SaddleSystem::bytes() const {
  return BytesOf(rotated_) + qr_.bytes() + indefinite_.bytes();
}

}  // namespace hcov

#include "core/posterior/system/dense_system.h"

#include <algorithm>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/symmetric.h"
#include "core/solver/system.h"

namespace hcov {

namespace {

// Each entry of the scaled matrix is off by about this, with either sign.
constexpr double kEntryError = 2 * kEpsilon;
constexpr Index kBlock = 128;

// P, as if it were the inverse of a matrix.
class NullSpaceInverse final : public Factorization {
 public:
  explicit NullSpaceInverse(const DenseSystem& system) : system_(system) {}

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    return system_.Solve(b, 0, context).weights;
  }
  bool is_definite() const override { return false; }
  std::size_t bytes() const override { return system_.bytes(); }
  double log_determinant() const override { return std::numeric_limits<double>::infinity(); }

 private:
  const DenseSystem& system_;
};

}  // namespace

DenseSystem::DenseSystem(Matrix psi, const Matrix& f, Vector row_scales, Signs signs,
                         const Context& context)
    : row_scales_(std::move(row_scales)),
      qr_(row_scales_.asDiagonal() * f),
      t_transposed_(qr_.R().transpose()),
      rotated_(std::move(psi)) {
  context.Report("factoring", 0);
  const double norm = ScaleSymmetric(rotated_, row_scales_);
  if (terms() > 0) {
    const auto rotate = [&](Index first, Index count) {
      context.ThrowIfCancelled();
      qr_.ApplyQ(Transpose::kYes, rotated_.middleCols(first, count));
    };
    ParallelPieces(rotated_.cols(), kBlock, rotate);
    TransposeSquare(rotated_);
    ParallelPieces(rotated_.cols(), kBlock, rotate);
  }
  if (free_size() == 0) return;

  definite_ = TryCholesky(rotated_.bottomRightCorner(free_size(), free_size()), context);
  double reciprocal_condition = 0;
  if (definite_) {
    reciprocal_condition = CholeskyReciprocalCondition(FreeBlock(), norm);
    inverse_norm_ = 1 / (reciprocal_condition * norm);
  } else if (signs == Signs::kAny) {
    indefinite_ = IndefiniteFactor(FreeBlock(), context);
    reciprocal_condition = indefinite_.ReciprocalCondition(norm);
  }
  if (!(reciprocal_condition > kSingularCondition)) {
    Fail(ErrorCode::kNumerical,
         "H Q Hᵀ + R is numerically singular: under this kernel some observations follow from the "
         "others. Give them a noise variance of at least {:.0e}, or choose a rougher kernel",
         1e-11 * norm / row_scales_.cwiseAbs2().minCoeff());
  }
}

DenseSystem DenseSystem::Balanced(Matrix psi, const Matrix& f, Signs signs,
                                  const Context& context) {
  const double norm = OneNorm(psi);
  const Vector sizes = psi.cwiseAbs().colwise().maxCoeff().transpose();
  Vector row_scales = (sizes.array() > 0).select(sizes, sizes.mean() > 0 ? sizes.mean() : 1);
  row_scales = row_scales.cwiseSqrt().cwiseInverse();
  try {
    return {std::move(psi), f, std::move(row_scales), signs, context};
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kNumerical) FailAsSingular(norm);
    throw;
  }
}

DenseSystem::DenseSystem(Reader& reader, Index rows, Index columns)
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

void DenseSystem::Save(Writer& writer) const {
  writer.WriteMatrix(row_scales_);
  qr_.Save(writer);
  writer.WriteMatrix(rotated_);
  writer.WriteFlag(definite_);
  indefinite_.Save(writer);
}

DenseSystem::Solution DenseSystem::SolveWith(ConstMatrixRef y, ConstMatrixRef g,
                                             const Context& context) const {
  context.ThrowIfCancelled();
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

FactoredSystem::Estimate DenseSystem::LogDeterminant() const {
  const auto degrees = static_cast<double>(free_size());
  return {2 * (FreeBlock().diagonal().array().log().sum() - row_scales_.array().log().sum() +
               t_transposed_.diagonal().array().abs().log().sum()),
          kEntryError * (std::sqrt(degrees) * inverse_norm_ + degrees)};
}

double DenseSystem::RoundingOfForm(double form, ConstVectorRef weights) const {
  return kEntryError * (weights.cwiseQuotient(row_scales_).squaredNorm() + form);
}

// P = rootᵀ root, with root = C⁻¹ Q₂ᵀ D for the Cholesky factor C.
FactoredSystem::InversePart DenseSystem::InverseAt(IndexSpan rows, bool diagonal,
                                                   const Context& context) const {
  const Index count = std::ssize(rows);
  Matrix units = Matrix::Zero(rotated_.rows(), count);
  for (Index j = 0; j < count; ++j) units(rows[j], j) = row_scales_[rows[j]];
  const Vector zero = 1e-9 * units.colwise().squaredNorm();
  qr_.ApplyQ(Transpose::kYes, units);
  auto root = units.bottomRows(free_size());
  SolveLower(FreeBlock(), Transpose::kNo, root, context);
  if (diagonal) return {root.colwise().squaredNorm().transpose(), zero};
  return {root.transpose() * root, zero};
}

FactoredSystem::SplitForm DenseSystem::Split() const {
  const Index p = terms();
  // The last columns of the inverse.
  Solution last = SolveWith(Matrix::Zero(rotated_.rows(), p), Matrix::Identity(p, p), {});
  Matrix core = Matrix::Zero(2 * p, 2 * p);
  core.topRightCorner(p, p) = -Matrix::Identity(p, p);
  core.bottomLeftCorner(p, p) = -Matrix::Identity(p, p);
  core.bottomRightCorner(p, p) = -last.coefficients;
  return {std::make_shared<const NullSpaceInverse>(*this), std::move(last.weights), core};
}

// With C the Cholesky factor: mix₁ = D Q₁ T⁻ᵀ, mix₂ = D Q₂ C⁻ᵀ, shift = mix₂ᵀ Ψ mix₁ and
// drift_form = mix₁ᵀ Ψ mix₁.
PosteriorForm DenseSystem::Form() const {
  const Index p = terms();
  Matrix inverse_t = Matrix::Identity(p, p);
  SolveLower(t_transposed_, Transpose::kNo, inverse_t);
  Matrix shift = rotated_.bottomLeftCorner(free_size(), p) * inverse_t;
  SolveLower(FreeBlock(), Transpose::kNo, shift);
  // The norm stays as it is if mix₂ᵀ and the shift turn together.
  CompactQr turn = FactorCompactQr(std::move(shift));
  PosteriorForm form = {
      .shift = Matrix::Zero(free_size(), p),
      .drift_form = inverse_t.transpose() * rotated_.topLeftCorner(p, p) * inverse_t,
      .reflectors = turn.y,
      .turned = turn.y * Matrix(turn.t.triangularView<Eigen::Upper>())};
  form.shift.topRows(turn.r.rows()) = turn.r;
  SolveLower(FreeBlock(), Transpose::kYes, form.turned);
  return form;
}

// C⁻ᵀ is upper triangular, so a block of its columns needs only the rows up to its end.
Matrix DenseSystem::Mix(const PosteriorForm& form, Index first, Index count,
                        const Context& context) const {
  const Index p = terms();
  Matrix mix = LargeMatrix(rotated_.rows(), count);
  ParallelPieces(count, 2 * kBlock, [&](Index begin, Index width) {
    auto block = mix.middleCols(begin, width);
    const Index end = first + begin + width;
    block.setZero();
    block.middleRows(end - width, width).setIdentity();
    SolveLower(t_transposed_, Transpose::kNo, block.topRows(p));
    if (const Index free = std::min(end - p, width); free > 0) {
      SolveLower(FreeBlock().topLeftCorner(end - p, end - p), Transpose::kYes,
                 block.middleRows(p, end - p), context);
      block.bottomRightCorner(free_size(), free).noalias() -=
          form.turned * form.reflectors.middleRows(end - p - free, free).transpose();
    }
    qr_.ApplyQ(Transpose::kNo, block);
    block.array().colwise() *= row_scales_.array();
  });
  return mix;
}

std::size_t DenseSystem::bytes() const {
  return BytesOf(rotated_) + qr_.bytes() + indefinite_.bytes();
}

}  // namespace hcov

#include "core/posterior/system/dense_system.h"

#include <Eigen/Householder>
#include <algorithm>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/solver/system.h"

namespace hcov {

namespace {

// Each entry of the scaled matrix is off by about this, with either sign.
constexpr double kEntryError = 2 * kEpsilon;
constexpr Index kBlock = 512;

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
  for (Index j = 0; j < rotated_.cols(); ++j) {
    rotated_.col(j).array() *= row_scales_[j] * row_scales_.array();
  }
  const double norm = OneNorm(rotated_);
  if (terms() > 0) {
    qr_.ApplyQ(Transpose::kYes, rotated_);
    rotated_.transposeInPlace();
    qr_.ApplyQ(Transpose::kYes, rotated_);
  }
  if (free_size() == 0) return;

  Matrix spare = signs == Signs::kAny ? Matrix(FreeBlock()) : Matrix();
  definite_ = FactorCholesky(rotated_.bottomRightCorner(free_size(), free_size()), context);
  double reciprocal_condition = 0;
  if (definite_) {
    reciprocal_condition = CholeskyReciprocalCondition(FreeBlock(), norm);
    inverse_norm_ = 1 / (reciprocal_condition * norm);
  } else if (signs == Signs::kAny) {
    indefinite_ = IndefiniteFactor(std::move(spare), context);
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
PosteriorForm DenseSystem::Form(const Context& context) const {
  const Index p = terms();
  PosteriorForm form;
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
void DenseSystem::VisitRoot(const std::function<void(const Matrix&)>& visit,
                            const Context& context) const {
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

std::size_t DenseSystem::bytes() const {
  return BytesOf(rotated_) + qr_.bytes() + indefinite_.bytes();
}

}  // namespace hcov

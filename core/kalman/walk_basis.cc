#include "core/kalman/walk_basis.h"

#include <cmath>
#include <utility>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/posterior/system/identifiability.h"

namespace hcov {
namespace {

// A negative eigenvalue beyond this share of the largest is no error of compression.
constexpr double kMostNegative = 1e-4;

void RequireCovariance(bool holds) {
  if (holds) return;
  Fail(ErrorCode::kNumerical,
       "H Q Hᵀ + R is not positive definite: the prior is not a valid covariance, or observations "
       "without noise determine one another; give them some noise");
}

}  // namespace

WalkBasis::WalkBasis(std::shared_ptr<const Projection> projection, Noise noise)
    : projection_(std::move(projection)), noise_(std::move(noise)) {
  noise_.CheckSize(size());
}

WalkBasis::WalkBasis(std::shared_ptr<const Projection> projection, Noise noise,
                     const Context& context)
    : WalkBasis(std::move(projection), std::move(noise)) {
  RequireIn("operator", size() > 0, "0 rows; a filter needs at least one");
  noise_.CheckIsCovariance();
  Diagonalize(context);
  Matrix product = Matrix::Zero(size(), size());
  noise_.AddProduct(vectors_, product);
  noise_values_ = product.cwiseProduct(vectors_).colwise().sum().cwiseMax(0);
  RemoveNegativePart();
  ModelErrors(context);
}

void WalkBasis::ModelErrors(const Context& context) {
  const auto respond = [&](const Matrix& errors) {
    const Vector gains = (signal_values_ + noise_values_).cwiseInverse();
    Matrix weights = vectors_ * (gains.asDiagonal() * (vectors_.transpose() * errors));
    Matrix fields = prior().Apply(MultiplyTransposed(measurement(), weights), context);
    return std::pair(std::move(weights), std::move(fields));
  };
  errors_ = std::make_shared<const ErrorModel>(*projection_, AllIndices(size()),
                                               RoundingOfRows(projection_->signal_covariance()),
                                               respond, context);
}

// Both are diagonalized against their sum. τ gives the two the same size in it, so that neither is
// lost in the rounding of the other.
void WalkBasis::Diagonalize(const Context& context) {
  context.Report("diagonalizing", 0);
  const Indices rows = AllIndices(size());
  vectors_ = projection_->signal_covariance();
  Matrix sum = noise_.Block(rows);
  CheckNoRepeats(vectors_ + sum, Matrix(size(), 0), sum.diagonal(), rows);
  const Vector scales = (vectors_.diagonal().cwiseAbs() + sum.diagonal()).array().rsqrt();
  vectors_ = scales.asDiagonal() * vectors_ * scales.asDiagonal();
  sum = scales.asDiagonal() * sum * scales.asDiagonal();
  if (const double ratio = OneNorm(vectors_) / OneNorm(sum); std::isnormal(ratio)) balance_ = ratio;
  sum = vectors_ + balance_ * sum;
  const double norm = OneNorm(sum);
  RequireCovariance(FactorCholesky(sum, context) &&
                    CholeskyReciprocalCondition(sum, norm) > kSingularCondition);
  SolveLower(sum, Transpose::kNo, vectors_, context);
  vectors_.transposeInPlace();
  SolveLower(sum, Transpose::kNo, vectors_, context);
  signal_values_ = DecomposeSymmetric(vectors_);
  SolveLower(sum, Transpose::kYes, vectors_, context);
  vectors_ = scales.asDiagonal() * vectors_;
}

// The covariance of the state grows without limit where H sees nothing, and would in time make
// any negative part larger than the noise.
void WalkBasis::RemoveNegativePart() {
  const Index negative = (signal_values_.array() < 0).count();
  const Matrix directions = Dual(vectors_.leftCols(negative));
  const Matrix part =
      directions * signal_values_.head(negative).asDiagonal() * directions.transpose();
  signal_ = projection_->signal_covariance();
  RequireCovariance(OneNorm(part) <= kMostNegative * OneNorm(signal_));
  signal_ -= part;
  signal_values_.head(negative).setZero();
  RequireCovariance((signal_values_ + noise_values_).minCoeff() > 0);
}

Matrix WalkBasis::Dual(ConstMatrixRef x) const {
  Matrix product = projection_->signal_covariance() * x;
  noise_.AddProduct(balance_ * x, product);
  return product;
}

void WalkBasis::Save(Writer& writer) const {
  writer.Write(projection_->signal_covariance().sum());
  writer.Write(balance_);
  writer.WriteMatrix(signal_);
  writer.WriteMatrix(vectors_);
  writer.WriteMatrix(signal_values_);
  writer.WriteMatrix(noise_values_);
}

std::shared_ptr<const WalkBasis> WalkBasis::Load(Reader& reader,
                                                 std::shared_ptr<const Projection> projection,
                                                 Noise noise, const Context& context) {
  if (reader.Read<double>() != projection->signal_covariance().sum()) return nullptr;
  WalkBasis basis(std::move(projection), std::move(noise));
  basis.balance_ = reader.Read<double>();
  basis.signal_ = reader.ReadMatrix<Matrix>();
  basis.vectors_ = reader.ReadMatrix<Matrix>();
  basis.signal_values_ = reader.ReadMatrix<Vector>();
  basis.noise_values_ = reader.ReadMatrix<Vector>();
  const Index size = basis.size();
  RequireIntact(HasShape(basis.signal_, size, size) && HasShape(basis.vectors_, size, size) &&
                    basis.signal_values_.size() == size && basis.noise_values_.size() == size,
                "filter basis");
  basis.ModelErrors(context);
  return std::make_shared<const WalkBasis>(std::move(basis));
}

std::size_t WalkBasis::bytes() const {
  return BytesOf(signal_) + BytesOf(vectors_) + BytesOf(noise_.full()) +
         2 * BytesOf(signal_values_) + errors_->bytes();
}

}  // namespace hcov

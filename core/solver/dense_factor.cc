#include "core/solver/dense_factor.h"

#include "core/base/archive.h"
#include "core/base/linalg.h"
#include "core/base/symmetric.h"
#include "core/solver/system.h"

namespace hcov {
namespace {

class DenseCholesky final : public SymmetricFactorization {
 public:
  explicit DenseCholesky(Matrix lower) : lower_(std::move(lower)) {}

  Matrix Forward(ConstMatrixRef b, const Context& context) const override {
    return Solved(Transpose::kNo, b, context);
  }
  Matrix Backward(ConstMatrixRef z, const Context& context) const override {
    return Solved(Transpose::kYes, z, context);
  }
  Matrix Correlate(ConstMatrixRef z, const Context& /*context*/) const override {
    return lower_.triangularView<Eigen::Lower>() * z;
  }
  double log_determinant() const override { return 2 * lower_.diagonal().array().log().sum(); }
  bool is_definite() const override { return true; }
  std::size_t bytes() const override { return BytesOf(lower_); }

  InverseLayout layout() const override { return InverseLayout::kCholesky; }
  void Save(Writer& writer) const override { writer.WriteMatrix(lower_); }

  const Matrix& lower() const { return lower_; }

 private:
  Matrix Solved(Transpose transpose, Matrix b, const Context& context) const {
    SolveLower(lower_, transpose, b, context);
    return b;
  }

  Matrix lower_;
};

// Holds the factor of diag(1 / scales) A diag(1 / scales).
class DenseIndefinite final : public Factorization {
 public:
  DenseIndefinite(IndefiniteFactor factor, Vector scales)
      : factor_(std::move(factor)), scales_(std::move(scales)) {}

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    Matrix x = b.array().colwise() / scales_.array();
    factor_.Solve(x, context);
    return x.array().colwise() / scales_.array();
  }
  double log_determinant() const override {
    return factor_.LogDeterminant() + 2 * scales_.array().log().sum();
  }
  bool is_definite() const override { return false; }
  std::size_t bytes() const override { return factor_.bytes(); }

  InverseLayout layout() const override { return InverseLayout::kIndefinite; }
  void Save(Writer& writer) const override {
    factor_.Save(writer);
    writer.WriteMatrix(scales_);
  }

 private:
  IndefiniteFactor factor_;
  Vector scales_;
};

class DiagonalInverse final : public Preconditioner {
 public:
  explicit DiagonalInverse(Vector inverse) : inverse_(std::move(inverse)) {}

  Matrix Solve(ConstMatrixRef b, const Context& /*context*/) const override {
    return inverse_.asDiagonal() * b;
  }
  bool is_definite() const override { return true; }
  std::size_t bytes() const override { return BytesOf(inverse_); }

 private:
  Vector inverse_;
};

}  // namespace

std::unique_ptr<Factorization> FactorDense(Matrix matrix, const Context& context) {
  context.Report("factoring", 0);
  const double norm = OneNorm(matrix);
  // Rows of very different sizes do no harm, and must not pass for ill conditioning. The diagonal
  // tells their sizes only if it bounds the other entries, as it does in a definite matrix.
  Vector scales = matrix.diagonal().cwiseSqrt();
  bool bounded = (scales.array() > 0).all();
  for (Index j = 0; j < scales.size() && bounded; ++j) {
    bounded = (matrix.col(j).array().abs() <= 2 * scales[j] * scales.array()).all();
  }
  if (!bounded) scales = matrix.cwiseAbs().colwise().maxCoeff().cwiseSqrt();
  if (!(scales.array() > 0).all() || !scales.allFinite()) FailAsSingular(norm);
  const double scaled_norm = ScaleSymmetric(matrix, scales.cwiseInverse());
  if (TryCholesky(matrix, context)) {
    if (!(CholeskyReciprocalCondition(matrix, scaled_norm) > kSingularCondition))
      FailAsSingular(norm);
    for (Index j = 0; j < scales.size(); ++j) {
      matrix.col(j).tail(scales.size() - j).array() *= scales.tail(scales.size() - j).array();
    }
    return std::make_unique<DenseCholesky>(std::move(matrix));
  }
  IndefiniteFactor factor(std::move(matrix), context);
  if (!(factor.ReciprocalCondition(scaled_norm) > kSingularCondition)) FailAsSingular(norm);
  return std::make_unique<DenseIndefinite>(std::move(factor), std::move(scales));
}

Matrix WholeInverse(const Factorization& cholesky, const Context& context) {
  return InvertFromCholesky(dynamic_cast<const DenseCholesky&>(cholesky).lower(), context);
}

std::unique_ptr<Factorization> LoadDenseCholesky(Reader& reader) {
  auto lower = reader.ReadMatrix<Matrix>();
  RequireIntact(lower.rows() == lower.cols(), "dense factor");
  return std::make_unique<DenseCholesky>(std::move(lower));
}

std::unique_ptr<Factorization> LoadDenseIndefinite(Reader& reader) {
  IndefiniteFactor factor(reader);
  auto scales = reader.ReadMatrix<Vector>();
  RequireIntact(scales.size() == factor.size(), "dense factor");
  return std::make_unique<DenseIndefinite>(std::move(factor), std::move(scales));
}

std::unique_ptr<Preconditioner> InvertDiagonal(const Vector& diagonal) {
  return std::make_unique<DiagonalInverse>(
      (diagonal.array() != 0).select(diagonal.cwiseAbs().cwiseInverse(), 1));
}

}  // namespace hcov

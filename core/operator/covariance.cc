#include "hcov/detail/covariance.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/validate.h"
#include "core/operator/entries.h"
#include "core/operator/footprint.h"
#include "core/operator/measurement_matrix.h"
#include "core/operator/structure.h"

namespace hcov {
namespace {

// A sample of rows, and one particular x, can each be kinder than the whole.
constexpr double kEstimateMargin = 1.5;

double Ratio(double error, double size) {
  if (error == 0) return 0;
  return size > 0 ? error / size : std::numeric_limits<double>::infinity();
}

void CheckColumns(const SparseMatrix& matrix, Index size) {
  RequireIn("operator", matrix.cols() == size, "{} columns; it must have one per unknown, {}",
            matrix.cols(), size);
}

void CheckOverflow(const Matrix& product) {
  if (!AreFinite(product)) {
    Fail(ErrorCode::kNumerical, "the product overflows; rescale x, the points or the kernel");
  }
}

// Random columns that sum to zero, so that a large constant in the kernel cannot hide the error.
Matrix ZeroMeanProbes(Index rows) {
  Matrix probes = LargeMatrix(rows, 4);
  ParallelFor(probes.cols(), [&](Index j) {
    Random random(100 + j);
    for (Index i = 0; i < rows; ++i) probes(i, j) = random.Uniform() - 0.5;
    if (rows > 1) probes.col(j).array() -= probes.col(j).mean();
  });
  return probes;
}

}  // namespace

Index Covariance::size() const { return exact_->size(); }

Matrix Covariance::Apply(ConstMatrixRef x, const Context& context) const {
  RequireIn("x", x.rows() == size(), "{} rows; it must have one per unknown, {}", x.rows(), size());
  RequireFinite("x", x);
  if (x.cols() == 0) return x;
  Matrix y = DoApply(x, context);
  CheckOverflow(y);
  return y;
}

Matrix Covariance::DoApplyRows(IndexSpan rows, ConstMatrixRef x, const Context& context) const {
  return DoApply(x, context)(Indices(rows.begin(), rows.end()), Eigen::all);
}

// Enough for sums by parts of the columns.
double Covariance::WorkspaceBytes(Index columns, std::size_t /*memory_limit*/) const {
  return 8 * static_cast<double>(size()) * static_cast<double>(columns);
}

void Covariance::Describe(StructureBuilder& structure) const {
  structure.SetSize(size());
  structure.AddBlock({.rows = size(), .columns = size()});
}

Matrix Covariance::Project(const SparseMatrix& left, const SparseMatrix& right,
                           const Context& context) const {
  CheckColumns(left, size());
  CheckColumns(right, size());
  if (left.nonZeros() == 0 || right.nonZeros() == 0) return Matrix::Zero(left.rows(), right.rows());
  return DoProject(left, right, context);
}

void Covariance::VisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index needed,
                              const TileVisitor& visit, const Context& context) const {
  CheckColumns(right, size());
  RequireIn("mix", mix.rows() == right.rows(),
            "{} rows; it must have one per row of the operator, {}", mix.rows(), right.rows());
  if (mix.cols() > 0) DoVisitProduct(right, mix, std::min(needed, mix.cols()), visit, context);
}

Matrix Covariance::DoProject(const SparseMatrix& left, const SparseMatrix& right,
                             const Context& context) const {
  return ProjectByBlocks(*this, left, right, context);
}

void Covariance::DoVisitProduct(const SparseMatrix& right, ConstMatrixRef mix, Index /*needed*/,
                                const TileVisitor& visit, const Context& context) const {
  VisitByBlocks(*this, right, mix, visit, context);
}

double Covariance::ErrorOn(ConstVectorRef x) const { return accuracy_.absolute * SafeNorm(x); }

double Covariance::ProductError(ConstMatrixRef x, ConstMatrixRef y) const {
  if (x.cols() == 0) return 0;
  Vector ratios(x.cols());
  ParallelFor(x.cols(), [&](Index j) {
    const double error = kEstimateMargin * ErrorOn(x.col(j));
    ratios[j] = Ratio(error, std::max(SafeNorm(y.col(j)), error));
  });
  return ratios.maxCoeff();
}

void Covariance::MeasureAccuracy(const Context& context) {
  context.Report("checking", 0);
  Random random(3);
  // The errors of a kernel that varies with place gather in few rows.
  const Index least = exact_->HasLocalLengths() ? 512 : 48;
  const Index count = std::max<Index>(20'000'000 / size(), least);
  const Sample rows = Importance(size()).AddSquares(exact_->Scales()).Draw(count, random);
  const Matrix probes = ZeroMeanProbes(size());
  Matrix computed = DoApplyRows(rows.indices, probes, context);
  CheckOverflow(computed);
  Matrix errors = computed - exact_->MultiplyRows(rows.indices, probes, context);
  for (Matrix* part : {&errors, &computed})
    part->array().colwise() *= rows.stands_for.array().sqrt();
  const double error = errors.size() == 0 ? 0 : errors.stableNorm();
  accuracy_ = {.relative = Ratio(error, error == 0 ? 0 : SafeNorm(computed)),
               .absolute = Ratio(error, probes.norm())};
}

}  // namespace hcov

#include <algorithm>
#include <cmath>

#include "core/algebra/algebra.h"
#include "core/base/error.h"
#include "core/base/random.h"
#include "core/model/arrays.h"
#include "core/model/dense_fallback.h"
#include "core/model/survey_parts.h"
#include "core/operator/exact_rows.h"

namespace hcov {
namespace {

// An exact format has only rounding to show.
constexpr Index kProbes = 64;
constexpr Index kProbesIfExact = 8;

// With G the error in Q Bᵀ and rᵢ = Σₖ |Aᵢₖ|, Cauchy-Schwarz gives ‖A G‖² ≤ Σₖ wₖ ‖row k of G‖²,
// where wₖ = Σᵢ rᵢ |Aᵢₖ|, even if the errors all add up. Rows drawn in proportion to w estimate
// that sum. A and G are taken in units of the scale of each unknown, which G grows with.
class ErrorBound {
 public:
  ErrorBound(const Covariance& covariance, const SparseMatrix& unscaled_left,
             const SparseMatrix& right, const Context& context, Index probes)
      : right_(right) {
    const Vector scales = covariance.exact().Scales();
    const SparseMatrix left = ScaleColumns(unscaled_left, scales);
    const Vector row_sums = AbsoluteRowSums(left);
    const double unit = row_sums.maxCoeff();  // Keeps the squares in range.
    if (unit == 0) return;
    Vector weights = Vector::Zero(left.cols());
    for (Index row = 0; row < left.rows(); ++row) {
      for (SparseMatrix::InnerIterator entry(left, row); entry; ++entry) {
        weights[entry.col()] += row_sums[row] / unit * std::abs(entry.value()) / unit;
      }
    }
    Random random(7);
    rows_ = WeightedSample(weights, probes, random);
    inverse_scales_ = scales(rows_).cwiseInverse();
    factor_ = unit * std::sqrt(weights.sum() / static_cast<double>(probes));
    exact_ = ExactCrossCovariance(covariance.exact(), rows_, right, context);
  }

  double Of(const Covariance& covariance, const Context& context) const {
    if (rows_.empty()) return 0;
    const Matrix errors =
        covariance.Project(Selection(rows_, right_.cols()), right_, context) - exact_;
    return factor_ * (inverse_scales_.asDiagonal() * errors).stableNorm();
  }

 private:
  const SparseMatrix& right_;
  Indices rows_;
  Vector inverse_scales_;
  double factor_ = 0;
  Matrix exact_;
};

}  // namespace

Matrix Project(Resources& resources, const Prior& prior, const AnyMatrix& left,
               const std::optional<AnyMatrix>& right) {
  const Prior checked = Checked(prior, kAlgebraTolerance);
  CheckMatrix("left", left, checked);
  if (right) CheckMatrix("right", *right, checked);
  const Index rows = ShapeOf(left).first;
  const Index columns = right ? ShapeOf(*right).first : rows;
  RequireIn("left", rows > 0, "0 rows; it must have at least 1");
  RequireIn("right", columns > 0, "0 rows; it must have at least 1");
  const std::string what =
      fmt::format("product: {} by {} values over {} unknowns", rows, columns, checked.size());
  // The result, its transpose or its parts, and a block of vectors of unknowns.
  const double result_bytes =
      24 * static_cast<double>(rows + kProbes) * static_cast<double>(columns) +
      128 * static_cast<double>(checked.size());
  resources.RequireFits(what, result_bytes);
  const Cached<SparseMatrix> a = GetSparse(resources, "left", left);
  const Cached<SparseMatrix> b = right ? GetSparse(resources, "right", *right) : a;

  Matrix product;
  WithDenseFallback(resources, checked, checked.size(), [&](const Prior& model) {
    const PriorParts parts(resources, model, columns);
    std::optional<ErrorBound> bound;
    Matrix last;
    const auto project = [&](const Covariance& covariance) {
      last = {};
      const Context& context = resources.context();
      const Lease room = resources.Reserve(
          what, result_bytes + static_cast<double>(a.bytes + b.bytes) +
                    parts.ProjectingBytes(covariance, std::min<Index>(columns, 512)));
      last = covariance.Project(*a.value, *b.value, context);
      RequireIn("product", last.allFinite(), "it overflows; rescale the matrices or the kernel");
      if (!right) last = (0.5 * (last + last.transpose())).eval();
      if (!bound) {
        bound.emplace(covariance, *a.value, *b.value, context,
                      parts.is_exact() ? kProbesIfExact : kProbes);
      }
      const double error = bound->Of(covariance, context);
      return error == 0 ? 0 : error / std::max(last.stableNorm(), error);
    };
    const auto [error, bytes] =
        parts.RefineOperator(model.tolerance, model.tolerance / 10, project);
    resources.Conclude(parts.method(), bytes, error, model.tolerance);
    product = std::move(last);
  });
  return product;
}

}  // namespace hcov

#include "server/layers/general_product.h"

#include <algorithm>
#include <cmath>

#include "core/base/random.h"
#include "core/inference/exact_rows.h"
#include "core/inference/identifiability.h"
#include "core/operator/tighten.h"
#include "server/layers/posterior.h"
#include "server/layers/prior.h"

namespace hcov::server {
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

Matrix ComputeGeneralProduct(Job& job, const ModelInput& model, const MatrixInput& left,
                             const std::optional<MatrixInput>& right) {
  const Index columns = right ? right->rows : left.rows;
  Require(left.rows > 0, "left: 0 rows; it must have at least 1");
  Require(columns > 0, "right: 0 rows; it must have at least 1");
  const std::string what =
      fmt::format("product: {} by {} values over {} unknowns", left.rows, columns, model.size());
  // The result, its transpose or its parts, and a block of vectors of unknowns.
  const double result_bytes =
      24 * static_cast<double>(left.rows + kProbes) * static_cast<double>(columns) +
      128 * static_cast<double>(model.size());
  job.cache().RequireFits(what, result_bytes);
  const Cached<SparseMatrix> a = GetSparse(left, job);
  const Cached<SparseMatrix> b = right ? GetSparse(*right, job) : a;
  const PriorLayers prior(job, model, columns);

  Matrix product;
  std::optional<ErrorBound> bound;
  std::size_t bytes = 0;
  const auto attempt = [&](double operator_tolerance) {
    product = {};
    const double decade = prior.ChooseDecade(operator_tolerance);
    const Cached<Covariance> covariance = prior.GetCovariance(decade);
    const Context& context = job.context();
    const auto room = job.Reserve(
        what, result_bytes + static_cast<double>(a.bytes + b.bytes) +
                  ProjectingBytes(job, model, *covariance.value, std::min<Index>(columns, 512)));
    product = covariance->Project(*a.value, *b.value, context);
    Require(product.allFinite(), "product: it overflows; rescale the matrices or the kernel");
    if (!right) product = (0.5 * (product + product.transpose())).eval();
    if (!bound) {
      bound.emplace(*covariance.value, *a.value, *b.value, context,
                    prior.is_exact() ? kProbesIfExact : kProbes);
    }
    bytes = covariance.total_bytes();
    const double error = bound->Of(*covariance.value, context);
    return Attempt{error == 0 ? 0 : error / std::max(product.stableNorm(), error), decade};
  };
  const double error =
      TightenUntil(model.tolerance, model.tolerance / 10, prior.is_exact(), attempt);
  job.Conclude(prior.method(), bytes, error, model.tolerance);
  return product;
}

}  // namespace hcov::server

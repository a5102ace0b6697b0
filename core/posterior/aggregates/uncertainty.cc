#include "core/posterior/aggregates/uncertainty.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/posterior/aggregates/error.h"
#include "core/posterior/errors/variance_error.h"
#include "core/posterior/errors/yardstick.h"
#include "core/posterior/system/identifiability.h"

namespace hcov {
namespace {

constexpr Index kTile = 256;
// Up to here, summing exact entries gives a prior variance for less than a product costs.
constexpr Index kMostSummed = 256;
// The error of a mean is not spread evenly.
constexpr double kLocalToTypical = 2;

// Without the covariance, each block holds matrices of about 256 MB.
Index BlockSize(Index aggregates, Index observations, bool with_covariance) {
  if (with_covariance) return aggregates;
  return std::min(aggregates, std::max<Index>((Index{1} << 25) / (observations + 512), 32));
}

// H Q Aᵀ. An operator pays mostly by the rows on the right.
Matrix CrossCovarianceOf(const Covariance& prior, const MeasurementMatrix& h, const SparseMatrix& a,
                         const Context& context) {
  if (a.rows() <= h.rows()) return Project(prior, h, a, context);
  return Project(prior, a, h, context).transpose();
}

// Subtracts leftᵀ right from the variances, and from the lower triangle of a covariance.
void Explain(ConstMatrixRef left, ConstMatrixRef right, Eigen::Ref<Vector> variances,
             Matrix& covariance, const Context& context) {
  if (right.size() == 0) return;
  ParallelPieces(right.cols(), kTile / 2, [&](Index first, Index count) {
    context.ThrowIfCancelled();
    for (Index j = first; j < first + count; ++j) variances[j] -= left.col(j).dot(right.col(j));
    if (covariance.size() == 0) return;
    const Index below = right.cols() - first;
    covariance.block(first, first, below, count).noalias() -=
        left.rightCols(below).transpose() * right.middleCols(first, count);
  });
}

// Sets the estimate from each variance's error, and takes to zero what is negative within it.
void Judge(const Vector& errors, const Vector& least_sizes, AggregateUncertainty& result) {
  const double largest = result.variance.maxCoeff();
  Vector sizes = result.variance.cwiseMax(least_sizes);
  for (Index j = 0; j < sizes.size(); ++j) {
    const bool has_prior = result.prior_variance.size() > 0;
    // Data can fix a total so well that a small share of its prior variance is all that is left.
    const double before = has_prior ? result.prior_variance[j] : largest;
    sizes[j] = std::max(sizes[j], SizeOfVariance(before, result.variance[j]));
    result.error_estimate = std::max(result.error_estimate, Relative(errors[j], sizes[j]));
  }
  ClipNegative(
      result.variance, sizes, result.error_estimate, "aggregate", [&](Index j, double deficit) {
        result.error_estimate = std::max(result.error_estimate, Relative(deficit, sizes[j]));
      });
  result.prior_variance = result.prior_variance.cwiseMax(0);
}

// Σᵢ A(j, i)² diagonal(i).
Vector SquaredSums(const SparseMatrix& a, const Vector& diagonal) {
  Vector sums = Vector::Zero(a.rows());
  for (Index j = 0; j < a.rows(); ++j) {
    for (SparseMatrix::InnerIterator entry(a, j); entry; ++entry) {
      sums[j] += entry.value() * entry.value() * diagonal[entry.col()];
    }
  }
  return sums;
}

// The truth changes as the prior expects it to, given a change in the aggregates: by Q Aᵀ (A Q Aᵀ)⁺
// times that. The estimates follow by Λᵀ H. Returns the error, where the deviations are 1.
double AddAveragingKernel(const Matrix& prior, const Matrix& followed, const Vector& errors,
                          AggregateUncertainty& result, const Context& context) {
  // Aggregates may follow from one another, as a sum does from its regions.
  constexpr double kDependent = 1e-10;
  const Vector variances = prior.diagonal();
  const Vector inverses = (variances.array() > 0).select(variances.cwiseSqrt().cwiseInverse(), 0);
  Matrix axes = inverses.asDiagonal() * prior * inverses.asDiagonal();
  const Vector values = DecomposeSymmetric(axes, context);
  const double error = errors.cwiseProduct(inverses.cwiseAbs2()).maxCoeff();
  const double least = std::max(kDependent * values.maxCoeff(), error);
  const Vector kept = (values.array() > least).select(values.cwiseInverse(), 0);
  axes = inverses.asDiagonal() * axes;
  result.averaging_kernel = followed * (axes * kept.asDiagonal() * axes.transpose());
  return Relative(error * kept.maxCoeff(), 1);
}

}  // namespace

Vector PriorVariances(const Covariance& prior, const SparseMatrix& a, const Context& context) {
  Vector variances(a.rows());
  const Index* offsets = a.outerIndexPtr();
  for (Index first = 0; first < a.rows(); first += kTile) {
    context.ThrowIfCancelled();
    const Index count = std::min(kTile, a.rows() - first);
    Index longest = 0;
    for (Index j = first; j < first + count; ++j) {
      longest = std::max(longest, offsets[j + 1] - offsets[j]);
    }
    if (longest > kMostSummed) {
      const SparseMatrix some = a.middleRows(first, count);
      variances.segment(first, count) = prior.Project(some, some, context).diagonal();
      continue;
    }
    ParallelFor(count, [&](Index i) {
      const Index begin = offsets[first + i];
      const Index size = offsets[first + i + 1] - begin;
      const IndexSpan unknowns(a.innerIndexPtr() + begin, size);
      const Eigen::Map<const Vector> weights(a.valuePtr() + begin, size);
      variances[first + i] =
          size == 0 ? 0 : weights.dot(prior.exact().Block(unknowns, unknowns) * weights);
    });
  }
  return variances;
}

double SizeOfVariance(double prior, double variance) {
  return std::max({variance, std::min(prior, 100 * variance), 1e-3 * prior});
}

AggregateUncertainty ComputeAggregateUncertainty(const AggregateProblem& problem,
                                                 const AggregateSolver& solve,
                                                 const Context& context) {
  const Covariance& prior = problem.prior;
  const MeasurementMatrix& h = problem.measurement;
  const Index all = problem.aggregates.rows();
  const Reach reach(prior.exact(), h, AllIndices(h.rows()));

  // The operator's error on a typical vector, scaled to where each aggregate lies.
  const Vector diagonal =
      problem.has_prior_variance ? prior.exact().Diagonal() : Vector(Vector::Ones(prior.size()));
  Vector least_sizes = SquaredSums(problem.aggregates, diagonal.cwiseAbs());
  const double typical = diagonal.cwiseAbs().mean();
  Vector errors = least_sizes * (typical > 0 ? prior.accuracy().absolute / typical : 0);
  if (!problem.has_prior_variance) least_sizes.setZero();

  AggregateUncertainty result = {Vector(all), Vector(all), Matrix()};
  const Index block = BlockSize(all, h.rows(), problem.with_covariance);
  for (Index first = 0; first < all; first += block) {
    const Index count = std::min(block, all - first);
    SparseMatrix part;
    if (count < all) part = problem.aggregates.middleRows(first, count);
    const SparseMatrix& a = count < all ? part : problem.aggregates;
    auto before = result.prior_variance.segment(first, count);
    if (problem.with_covariance) {
      result.covariance = prior.Project(a, a, context);
      before = result.covariance.diagonal();
    } else {
      before = PriorVariances(prior, a, context);
    }
    const Matrix prior_covariance = problem.with_averaging_kernel ? result.covariance : Matrix();
    const Matrix cross = CrossCovarianceOf(prior, h, a, context);
    RequireIn("aggregates", before.allFinite() && cross.allFinite(),
              "their covariance overflows; rescale them or the kernel");
    context.Report("aggregating", static_cast<double>(first) / static_cast<double>(all));
    const auto drift = problem.drift.middleCols(first, count);
    const AggregateGains gains = solve(cross, drift, before);

    auto after = result.variance.segment(first, count);
    after = before;
    Explain(cross, gains.weights, after, result.covariance, context);
    Explain(drift, gains.multipliers, after, result.covariance, context);
    Explain(gains.weights, gains.residuals, after, result.covariance, context);

    errors.segment(first, count) += gains.errors + reach.Rounding(gains.weights);
    if (problem.is_compressed) {
      errors.segment(first, count) +=
          OperatorErrorsOfAggregates(prior, h, reach, a, gains.weights, context);
    }
    for (Index j = 0; j < count; ++j) {
      const double terms =
          std::abs(before[j]) + cross.col(j).cwiseAbs().dot(gains.weights.col(j).cwiseAbs());
      errors[first + j] += 16 * std::numeric_limits<double>::epsilon() * terms;
      // Where all variance is explained, only the size of the kernel is left to compare with.
      if (!problem.has_prior_variance && h.rows() > 0) {
        least_sizes[first + j] = cross.col(j).cwiseAbs().mean() * gains.weights.col(j).lpNorm<1>();
      }
    }
    if (problem.with_averaging_kernel) {
      // What an iteration leaves in Λ counts here to first order.
      const Vector of_iteration = gains.errors.cwiseProduct(before).cwiseAbs().cwiseSqrt();
      result.error_estimate = AddAveragingKernel(
          prior_covariance, MultiplyDense(Matrix(gains.weights.transpose()), cross, context),
          gains.residuals.size() > 0 ? Vector(errors + of_iteration) : errors, result, context);
    }
  }
  RequireIn("aggregates", result.variance.allFinite(),
            "their variance overflows; rescale them or the drift");
  if (!problem.has_prior_variance) result.prior_variance.resize(0);
  const double of_kernel = std::exchange(result.error_estimate, 0);
  Judge(errors, 1e-6 * least_sizes, result);
  result.error_estimate = std::max(result.error_estimate, of_kernel);
  for (Index j = 0; j < result.covariance.cols(); ++j) {
    result.covariance(j, j) = result.variance[j];
    result.covariance.row(j).tail(all - j - 1) =
        result.covariance.col(j).tail(all - j - 1).transpose();
  }
  return result;
}

// The covariance twice, while it is projected; C, Λ and a transpose or the residuals; the probes.
double AggregateBytes(Index aggregates, Index observations, Index unknowns, bool with_covariance) {
  const auto block = static_cast<double>(BlockSize(aggregates, observations, with_covariance));
  const auto rows = static_cast<double>(observations);
  return 8 * ((with_covariance ? 2 * block * block : 0) + (3 * rows + 400) * block + 512 * rows +
              8 * static_cast<double>(aggregates) + 12 * static_cast<double>(unknowns));
}

Vector AggregateReaches(const SparseMatrix& aggregates, const Vector& mean, const Indices& edges) {
  // The field errs most where it stands out, as under a local survey.
  Vector sizes(mean.size());
  for (std::size_t block = 0; block + 1 < edges.size(); ++block) {
    const auto own = mean.segment(edges[block], edges[block + 1] - edges[block]);
    sizes.segment(edges[block], own.size()) = (own.array() - own.mean()).abs().max(Variation(own));
  }
  return kLocalToTypical * (aggregates.cwiseAbs() * sizes);
}

double AggregateMeanGain(const SparseMatrix& aggregates, const Vector& mean, const Vector& variance,
                         const Indices& edges) {
  const Vector reaches = AggregateReaches(aggregates, mean, edges);
  const Vector totals = Multiply(aggregates, mean);
  std::map<Index, Indices> rows_by_block;
  for (Index row = 0; row < aggregates.rows(); ++row) {
    const SparseMatrix::InnerIterator first(aggregates, row);
    rows_by_block[first ? BlockAt(edges, first.col()) : 0].push_back(row);
  }
  double gain = 0;
  for (const auto& [block, rows] : rows_by_block) {
    // A total may happen to cancel; its error then counts against a part of its uncertainty.
    const double size = std::max(Variation(Vector(totals(rows))),
                                 1e-3 * RootMeanSquare(Vector(variance(rows)).cwiseSqrt()));
    if (size > 0) gain = std::max(gain, RootMeanSquare(Vector(reaches(rows))) / size);
  }
  return gain;
}

}  // namespace hcov

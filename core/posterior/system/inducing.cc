#include "core/posterior/system/inducing.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/operator/exact_rows.h"

namespace hcov {
namespace {

constexpr Index kCandidatesPerRank = 3;
// Iterations go as √λ, for the largest eigenvalue λ that is left. Building and iterating together
// cost least at about this rank per unit of √λ.
constexpr double kRankPerRoot = 9;
constexpr Index kLeastCheapRank = 128;
constexpr Index kLeastRowsForCoarseSpace = 6000;
constexpr double kRoundingShare = 1e-13;

// Unknowns from where H looks.
Indices DrawCandidates(const Vector& column_weights, Index count) {
  Indices candidates;
  if ((column_weights.array() > 0).count() > count) {
    Random random(2);
    candidates = WeightedSample(column_weights.cwiseSqrt(), count, random);
    candidates.erase(std::unique(candidates.begin(), candidates.end()), candidates.end());
    return candidates;
  }
  for (Index i = 0; i < column_weights.size(); ++i) {
    if (column_weights[i] > 0) candidates.push_back(i);
  }
  return candidates;
}

// The candidates less the drift through a few anchors among them, s − T s(anchors). These have a
// definite covariance even under a generalized one: K − T Bᵀ − B Tᵀ. Each is in units of its scale.
class Increments {
 public:
  Increments(const Entries& exact, const Vector& scales, Indices candidates,
             const Matrix& drift_basis)
      : exact_(exact),
        candidates_(std::move(candidates)),
        inverse_scales_(scales(candidates_).cwiseInverse()),
        t_(inverse_scales_.asDiagonal() * drift_basis(candidates_, Eigen::all)) {
    Indices terms;
    Indices positions;
    const Vector sizes = t_.cwiseAbs().colwise().maxCoeff();
    for (Index term = 0; term < t_.cols(); ++term) {
      Index at = 0;
      if (t_.col(term).cwiseAbs().maxCoeff(&at) <= 1e-10 * sizes[term]) continue;
      const Vector cardinal = t_.col(term) / t_(at, term);
      t_ -= cardinal * Matrix(t_.row(at));
      t_.col(term) = cardinal;
      terms.push_back(term);
      positions.push_back(at);
      anchors_.push_back(candidates_[at]);
    }
    t_ = Matrix(t_(Eigen::all, terms));
    b_ = inverse_scales_.asDiagonal() * exact.Block(candidates_, anchors_) *
         Vector(inverse_scales_(positions)).asDiagonal();
    b_ -= 0.5 * t_ * Matrix(b_(positions, Eigen::all));
  }

  const Indices& candidates() const { return candidates_; }
  const Indices& anchors() const { return anchors_; }
  const Matrix& interpolation() const { return t_; }

  Vector Variances() const {
    return Vector(exact_.Diagonal()(candidates_)).cwiseProduct(inverse_scales_.cwiseAbs2()) -
           2 * t_.cwiseProduct(b_).rowwise().sum();
  }

  Vector Column(Index j) const {
    Vector column = exact_.Block({&candidates_[j], 1}, candidates_).transpose();
    column.array() *= inverse_scales_[j] * inverse_scales_.array();
    for (Index a = 0; a < t_.cols(); ++a) column -= b_(j, a) * t_.col(a) + t_(j, a) * b_.col(a);
    return column;
  }

 private:
  const Entries& exact_;
  Indices candidates_;
  Vector inverse_scales_;
  Indices anchors_;
  Matrix t_;
  Matrix b_;
};

struct Pivots {
  Indices positions;  // Among the candidates.
  Matrix lower;       // The Cholesky factor of their covariance.
};

// Pivoted Cholesky. A kernel with the sign of a variogram is negated.
Pivots ChoosePivots(const Increments& increments, double precision, Index most_rank,
                    InducedSignal& signal, const Context& context) {
  Vector left = increments.Variances();
  const double sign = left.sum() < 0 ? -1 : 1;
  left *= sign;
  signal.variance = signal.variance_left = left.mean();
  const double rounding = kRoundingShare * left.maxCoeff();
  auto lower = LargeMatrix<RowMatrix>(left.size(), std::min(most_rank, left.size()));
  Indices positions;
  for (Index k = 0; k < lower.cols(); ++k) {
    context.ThrowIfCancelled();
    Index at = 0;
    const double pivot = left.maxCoeff(&at);
    // What is left is correlated over about 1 / k of the domain.
    const auto rank = static_cast<double>(k + 1);
    const double eigenvalue = signal.variance_left * precision / rank;
    if (!(pivot > rounding) || rank > kRankPerRoot * std::sqrt(eigenvalue)) break;
    Vector column = sign * increments.Column(at);
    const Vector known = lower.row(at).head(k);
    ParallelPieces(k > 0 ? left.size() : 0, 512, [&](Index begin, Index count) {
      column.segment(begin, count).noalias() -= lower.block(begin, 0, count, k) * known;
    });
    column[at] = pivot;
    column /= std::sqrt(pivot);
    lower.col(k) = column;
    left = (left - column.cwiseAbs2()).cwiseMax(0);
    left[at] = 0;
    positions.push_back(at);
    signal.variance_left = left.sum() / std::max(static_cast<double>(left.size()) - rank, 1.0);
  }
  return {positions, lower.leftCols(std::ssize(positions))(positions, Eigen::all)};
}

}  // namespace

InducedSignal InduceSignal(const Entries& exact, const MeasurementMatrix& measurement,
                           const Vector& reach, const Matrix& drift_basis, double precision,
                           Index most_rank, const Context& context) {
  context.Report("preconditioning", 0);
  InducedSignal signal = {.factor = Matrix(0, measurement.rows())};
  const Vector scales = exact.Scales();
  const Vector row_weights = (reach.array() > 0).select(reach.cwiseInverse(), 0);
  Vector weights = Vector::Zero(scales.size());
  for (Index row = 0; row < measurement.rows(); ++row) {
    measurement.ForEachIn(row, [&](Index column, double value) {
      weights[column] += row_weights[row] * std::abs(value) * scales[column];
    });
  }
  if (!(weights.maxCoeff() > 0)) return signal;
  // Up to this rank, the factor costs each step no more than H does.
  const Index cheap = std::max<Index>(
      static_cast<Index>(measurement.bytes()) / (8 * measurement.rows()), kLeastCheapRank);
  if (std::isfinite(precision) && measurement.rows() > kLeastRowsForCoarseSpace &&
      cheap < most_rank && exact.Diagonal().maxCoeff() > 0) {
    const Increments trial(exact, scales, DrawCandidates(weights, kCandidatesPerRank * cheap + 64),
                           drift_basis);
    if (std::ssize(ChoosePivots(trial, precision, cheap, signal, context).positions) == cheap) {
      // Its dense work should cost about as much as the steps that are left.
      const auto centres = std::min(
          most_rank, static_cast<Index>(3.5 * std::cbrt(static_cast<double>(measurement.bytes()))));
      CoarseSpace coarse = MakeCoarseSpace(exact, measurement, weights, centres, context);
      if (coarse.seen.cols() > 0 && coarse.variance_left < signal.variance_left) {
        signal.variance_left = coarse.variance_left;
        signal.coarse = std::move(coarse);
        return signal;
      }
    }
  }
  const Increments increments(
      exact, scales, DrawCandidates(weights, kCandidatesPerRank * most_rank + 64), drift_basis);
  const Pivots pivots = ChoosePivots(increments, precision, most_rank, signal, context);
  if (pivots.positions.empty()) return signal;

  context.Report("preconditioning", 0.1);
  Indices inducing = pivots.positions;
  for (Index& i : inducing) i = increments.candidates()[i];
  const auto cross_of = [&](const Indices& unknowns) {
    Matrix cross = ExactCrossCovariance(exact, unknowns, measurement, context);
    cross.array().colwise() /= Vector(scales(unknowns)).array();
    return cross;
  };
  signal.factor = cross_of(inducing);
  const Matrix anchored = cross_of(increments.anchors());
  const Matrix interpolation = increments.interpolation()(pivots.positions, Eigen::all);
  context.Report("preconditioning", 0.4);
  ParallelPieces(measurement.rows(), 1024, [&](Index begin, Index count) {
    context.ThrowIfCancelled();
    auto columns = signal.factor.middleCols(begin, count);
    if (anchored.rows() > 0) columns.noalias() -= interpolation * anchored.middleCols(begin, count);
    SolveLower(pivots.lower, Transpose::kNo, columns);
  });
  return signal;
}

}  // namespace hcov

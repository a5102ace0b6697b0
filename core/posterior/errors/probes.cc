#include "core/posterior/errors/probes.h"

#include <algorithm>
#include <cmath>

#include "core/base/parallel.h"
#include "core/operator/structured_entries.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

constexpr Index kFieldProbes = 64;
constexpr Index kRowProbes = 48;
// A space-time prior reports the format of its space factor, so its error must agree.
constexpr double kRoundingOnly = 1e-14;

// An unknown of the row, drawn in proportion to |H(row, i)| sᵢ, whose sum is `sum`.
Index DrawUnder(const MeasurementMatrix& h, Index row, const Vector& scales, double sum,
                Random& random) {
  double left = sum * random.Uniform();
  Index drawn = 0;
  h.ForEachIn(row, [&](Index column, double value) {
    const double weight = std::abs(value) * scales[column];
    if (left >= 0 && weight > 0) drawn = column;
    left -= weight;
  });
  return drawn;
}

}  // namespace

Reach::Reach(const Entries& exact, const MeasurementMatrix& h, const Indices& present)
    : sums(Vector::Zero(h.rows())), norms(sums) {
  const Vector scales = exact.Scales();
  ParallelFor(std::ssize(present), [&](Index k) {
    const Index row = present[k];
    if (h.dense() != nullptr) {
      const auto scaled = h.dense()->row(row).transpose().cwiseProduct(scales);
      sums[row] = scaled.lpNorm<1>();
      norms[row] = SafeNorm(scaled);
      return;
    }
    double sum = 0;
    h.ForEachIn(row, [&](Index column, double value) { sum += std::abs(value) * scales[column]; });
    if (sum == 0) return;
    double squares = 0;
    h.ForEachIn(row, [&](Index column, double value) {
      const double share = value * scales[column] / sum;
      squares += share * share;
    });
    sums[row] = sum;
    norms[row] = sum * std::sqrt(squares);
  });
  const Indices under = RowProbes(h, scales, *this, Matrix(h.rows(), 0), 16).unknowns();
  if (under.empty()) return;
  const Vector inverses = scales(under).cwiseInverse();
  entry = (inverses.asDiagonal() * exact.Block(under, under) * inverses.asDiagonal())
              .cwiseAbs()
              .maxCoeff();
}

bool ErrsByRoundingAlone(const Covariance& prior) {
  return prior.accuracy().relative <= kRoundingOnly && IsExact(prior.method());
}

const Vector& Reach::For(const Covariance& prior) const {
  return ErrsByRoundingAlone(prior) ? norms : sums;
}

Matrix Reach::Trials(Index count) const {
  return sums.asDiagonal() * RandomSigns(sums.size(), count, 1);
}

double Reach::UnitError(ConstVectorRef errors, ConstVectorRef emphasis) const {
  const double size = SafeNorm(sums.cwiseProduct(emphasis));
  const Vector seen = (sums.array() > 0).select(errors, 0);
  return size > 0 ? SafeNorm(seen.cwiseProduct(emphasis)) / size : 0;
}

Vector Reach::Rounding(ConstMatrixRef gains) const {
  return kEpsilon * entry * (norms.asDiagonal() * gains).colwise().squaredNorm().transpose();
}

RowProbes::RowProbes(const MeasurementMatrix& h, const Vector& scales, const Reach& reach,
                     ConstMatrixRef weights, Index count) {
  const Matrix terms = reach.sums.asDiagonal() * weights;
  const Vector squares = Importance(h.rows()).AddSquares(terms).chances();
  Importance importance(h.rows());
  importance.Add((reach.sums.array() > 0).cast<double>().matrix());
  const Vector& chances = importance.Add(squares).Add(squares.cwiseSqrt()).chances();
  Random random(1);
  rows_ = WeightedSample(chances, count, random);
  for (const Index row : rows_) {
    unknowns_.push_back(DrawUnder(h, row, scales, reach.sums[row], random));
  }
  scales_ = scales(unknowns_);
  shares_ = reach.sums(rows_).cwiseQuotient(Vector(chances(rows_)).cwiseSqrt());
}

double RowProbes::UnitError(ConstVectorRef errors, ConstVectorRef emphasis) const {
  const Vector units = errors.cwiseQuotient(scales_);
  const Vector weights = shares_.cwiseProduct(emphasis);
  const double size = SafeNorm(weights);
  const double emphasized = size > 0 ? SafeNorm((weights / size).cwiseProduct(units)) : 0;
  return std::max(RootMeanSquare(units), emphasized);
}

// The errors under different rows are taken as independent.
Vector RowProbes::ThroughData(ConstMatrixRef errors, ConstMatrixRef gains,
                              const Vector& row_sums) const {
  Vector bounds(gains.cols());
  for (Index j = 0; j < bounds.size(); ++j) {
    bounds[j] = SafeNorm(row_sums.cwiseProduct(gains.col(j))) *
                UnitError(errors.col(j), Vector(gains.col(j)(rows_)));
  }
  return bounds;
}

Probes::Probes(const Entries& exact, const MeasurementMatrix& h, const Reach& reach,
               ConstMatrixRef weights, ConstMatrixRef fields) {
  const Vector scales = exact.Scales();
  Random random(2);
  const Indices edges = EdgesOf(exact);
  for (std::size_t block = 0; block + 1 < edges.size(); ++block) {
    const Index first = edges[block];
    const Index size = edges[block + 1] - first;
    const Sample sample = Importance(size)
                              .AddSquares(scales.segment(first, size))
                              .AddSquares(fields.middleRows(first, size))
                              .Draw(kFieldProbes, random);
    for (const Index i : sample.indices) unknowns_.push_back(first + i);
    shares_ = Stack(shares_, sample.stands_for / static_cast<double>(size));
  }
  entries_in_field_.setZero(in_field());
  under_rows_ = RowProbes(h, scales, reach, weights, kRowProbes);
  unknowns_.insert(unknowns_.end(), under_rows_.unknowns().begin(), under_rows_.unknowns().end());
  const Indices& under = under_rows_.unknowns();
  if (under.empty()) return;
  const Vector inverses = scales(under).cwiseInverse();
  Matrix entries = exact.Block(unknowns_, under) * inverses.asDiagonal();
  entries_in_field_ = entries.topRows(in_field()).rowwise().stableNorm() /
                      std::sqrt(static_cast<double>(entries.cols()));
  entries = inverses.asDiagonal() * entries.bottomRows(inverses.size()).eval();
  entries.diagonal().setZero();
  entry_under_rows_ = RootMeanSquare(entries.reshaped());
}

Probes Probes::Against(const Yardstick& yardstick) const {
  Probes weighted = *this;
  for (Index k = 0; k < in_field(); ++k) {
    weighted.shares_[k] *= std::pow(yardstick.WeightAt(unknowns_[k]), 2);
  }
  return weighted;
}

double Probes::InField(ConstMatrixRef values) const {
  const Matrix weighted = shares_.cwiseSqrt().asDiagonal() * values.topRows(in_field());
  return SafeNorm(weighted.reshaped()) / std::sqrt(static_cast<double>(values.cols()));
}

double Probes::ErrorInField(ConstVectorRef errors, ConstVectorRef weights,
                            const Reach& reach) const {
  return std::max(InField(errors), kEpsilon * InField(entries_in_field_) *
                                       SafeNorm(weights.cwiseProduct(reach.norms)));
}

double Probes::UnderRows(ConstVectorRef errors, ConstVectorRef weights, ConstVectorRef emphasis,
                         const Reach& reach) const {
  const Indices& rows = under_rows_.rows();
  const Vector own_terms = Vector(weights(rows)).cwiseProduct(Vector(reach.norms(rows)));
  const double terms = std::max(reach.entry * RootMeanSquare(own_terms),
                                entry_under_rows_ * SafeNorm(weights.cwiseProduct(reach.norms)));
  return std::max(under_rows_.UnitError(errors.tail(std::ssize(rows)), Vector(emphasis(rows))),
                  kEpsilon * terms);
}

Vector NoiseErrors(const Noise& noise, ConstVectorRef weights) {
  const Covariance* compressed = noise.compressed();
  if (compressed == nullptr) return Vector::Zero(weights.size());
  const Vector scales = compressed->exact().Scales();
  return compressed->ErrorOn(weights) / SafeNorm(scales) *
         scales.cwiseProduct(RandomSigns(weights.size(), 1, 6).col(0));
}

Matrix RandomSigns(Index rows, Index columns, std::uint64_t seed) {
  Random random(seed);
  Matrix signs(rows, columns);
  for (double& sign : signs.reshaped()) sign = random.Uniform() < 0.5 ? -1 : 1;
  return signs;
}

}  // namespace hcov

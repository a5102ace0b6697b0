#include "core/posterior/system/coarse_space.h"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/parallel.h"
#include "core/base/random.h"

namespace hcov {
namespace {

// An unknown looks for its centres among those near the closest of a few leaders.
constexpr Index kLeaders = 48;
constexpr Index kLookedAt = 200;
constexpr int kStencil = 6;
constexpr Index kPiece = 256;

using Stencil = Eigen::Matrix<double, kStencil, 1>;

// Correlations, which are the same in any units.
class Correlations {
 public:
  explicit Correlations(const Entries& exact)
      : exact_(exact), deviations_(exact.Diagonal().cwiseSqrt()) {}

  const Vector& deviations() const { return deviations_; }

  RowMatrix operator()(IndexSpan rows, IndexSpan columns) const {
    RowMatrix block = exact_.Block(rows, columns);
    const Eigen::RowVectorXd inverses =
        deviations_(Indices(columns.begin(), columns.end())).cwiseInverse();
    for (Index i = 0; i < block.rows(); ++i)
      block.row(i).array() *= inverses.array() / deviations_[rows[i]];
    return block;
  }

 private:
  const Entries& exact_;
  Vector deviations_;
};

// The places of the `count` largest.
Indices Largest(const double* values, Index size, Index count) {
  Indices order = AllIndices(size);
  std::ranges::partial_sort(order, order.begin() + count, std::greater<>(),
                            [&](Index i) { return values[i]; });
  order.resize(count);
  return order;
}

Indices DrawCentres(const Vector& weights, Index count) {
  Random random(2);
  Indices centres = Importance(weights.size()).Add(weights.cwiseSqrt()).Draw(count, random).indices;
  Shuffle(centres, random);
  return centres;
}

// For each leader, the unknowns with a weight that are closest to it.
std::vector<Indices> Followers(const Correlations& correlations, const Vector& weights,
                               IndexSpan leaders) {
  Indices unknowns = AllIndices(weights.size());
  std::erase_if(unknowns, [&](Index i) { return !(weights[i] > 0); });
  Indices closest(unknowns.size());
  ParallelPieces(std::ssize(unknowns), kPiece, [&](Index first, Index count) {
    const RowMatrix block = correlations(IndexSpan(unknowns).subspan(first, count), leaders);
    for (Index i = 0; i < count; ++i) block.row(i).maxCoeff(&closest[first + i]);
  });
  std::vector<Indices> followers(leaders.size());
  for (std::size_t i = 0; i < unknowns.size(); ++i) followers[closest[i]].push_back(unknowns[i]);
  return followers;
}

// H times the interpolation, whose entries for unknown i are column i of `places` and of `shares`.
SparseMatrix Interpolated(const MeasurementMatrix& h, const Eigen::MatrixXi& places,
                          const Matrix& shares, Index centres) {
  std::vector<std::vector<std::pair<Index, double>>> rows(h.rows());
  ParallelPieces(h.rows(), kPiece, [&](Index first, Index count) {
    Vector sums = Vector::Zero(centres);
    Indices met;
    for (Index row = first; row < first + count; ++row) {
      met.clear();
      h.ForEachIn(row, [&](Index i, double value) {
        for (Index k = 0; k < kStencil; ++k) {
          if (sums[places(k, i)] == 0) met.push_back(places(k, i));
          sums[places(k, i)] += value * shares(k, i);
        }
      });
      std::ranges::sort(met);
      for (const Index centre : met) {
        if (sums[centre] != 0) rows[row].emplace_back(centre, std::exchange(sums[centre], 0));
      }
    }
  });
  SparseMatrix seen(h.rows(), centres);
  for (Index row = 0; row < h.rows(); ++row) {
    seen.startVec(row);
    for (const auto& [centre, value] : rows[row]) seen.insertBack(row, centre) = value;
  }
  seen.finalize();
  return seen;
}

}  // namespace

CoarseSpace MakeCoarseSpace(const Entries& exact, const MeasurementMatrix& measurement,
                            const Vector& weights, Index centres, const Context& context) {
  const Correlations correlations(exact);
  const Indices chosen = DrawCentres(weights, centres);
  const Index size = std::ssize(chosen);
  if (size < kLookedAt) return {};
  CoarseSpace space = {.seen = {}, .covariance = correlations(chosen, chosen)};
  const std::vector<Indices> followers =
      Followers(correlations, weights, IndexSpan(chosen).first(kLeaders));

  Eigen::MatrixXi places = Eigen::MatrixXi::Zero(kStencil, weights.size());
  Matrix shares = Matrix::Zero(kStencil, weights.size());
  Vector left = Vector::Zero(weights.size());
  const Vector scales = exact.Scales();
  ParallelFor(kLeaders, [&](Index leader) {
    const Indices near = Largest(&space.covariance(0, leader), size, kLookedAt);
    Indices columns;
    for (const Index place : near) columns.push_back(chosen[place]);
    const IndexSpan own = followers[leader];
    ParallelPieces(std::ssize(own), kPiece, [&](Index first, Index count) {
      context.ThrowIfCancelled();
      const RowMatrix block = correlations(own.subspan(first, count), columns);
      for (Index i = 0; i < count; ++i) {
        const Index unknown = own[first + i];
        Stencil cross;
        for (int k = 0; const Index j : Largest(&block(i, 0), kLookedAt, kStencil)) {
          cross[k] = block(i, j);
          places(k++, unknown) = static_cast<int>(near[j]);
        }
        Eigen::Matrix<double, kStencil, kStencil> among =
            space.covariance(places.col(unknown), places.col(unknown));
        among.diagonal().array() += 1e-9;
        const Stencil share = among.ldlt().solve(cross);
        const double deviation = correlations.deviations()[unknown];
        shares.col(unknown) = deviation * share;
        left[unknown] =
            std::max(1 - share.dot(cross), 0.0) * std::pow(deviation / scales[unknown], 2);
      }
    });
  });
  if (!shares.allFinite()) return {};
  space.variance_left = left.dot(weights) / weights.sum();
  space.seen = Interpolated(measurement, places, shares, size);
  return space;
}

}  // namespace hcov

#include "core/posterior/kriging/local_tile.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"

namespace hcov {
namespace {

constexpr Index kRowsAtOnce = 32;

// The averages, as they act on the kernel: with the sites' scale in their weights.
class Summation {
 public:
  Summation(const LocalModel& model, const Averages& averages)
      : kernel_(model.points.evaluator),
        starts_(averages.starts),
        points_(model.points.sites(averages.sites, Eigen::all)),
        weights_(Eigen::Map<const Vector>(averages.weights.data(), points_.rows())
                     .cwiseProduct(Vector(model.site_scale(averages.sites)))) {
    while (singles_ < averages.count() && starts_[singles_ + 1] == singles_ + 1) ++singles_;
  }

  // Gᵀ K(sites, others).
  Matrix With(const Matrix& others) const {
    Matrix sums(count(), others.rows());
    RowMatrix block(kRowsAtOnce, points_.rows());
    for (Index first = 0; first < others.rows(); first += kRowsAtOnce) {
      const Index rows = std::min(kRowsAtOnce, others.rows() - first);
      kernel_.Fill(PointView(others).Slice(first, rows), points_, block.data(), block.cols());
      for (Index i = 0; i < rows; ++i) SumFrom(0, &block(i, 0), &sums(0, first + i));
    }
    return sums;
  }

  // The lower triangle of Gᵀ K G.
  Matrix WithItself() const {
    Matrix sums = Matrix::Zero(count(), count());
    const PointView all = points_;
    RowMatrix block;
    Eigen::RowVectorXd row(points_.rows());
    for (Index first = 0; first < count(); first += kRowsAtOnce) {
      const Index end = std::min(first + kRowsAtOnce, count());
      const Index begin = starts_[first];
      const Index width = points_.rows() - begin;
      const Index rows = starts_[end] - begin;
      if (block.rows() < rows) block.resize(rows, points_.rows());
      kernel_.Fill(all.Slice(begin, rows), all.Slice(begin, width), &block(0, begin), block.cols());
      for (Index j = first; j < end; ++j) {
        row.tail(width) = weights_[starts_[j]] * block.row(starts_[j] - begin).tail(width);
        for (Index k = starts_[j] + 1; k < starts_[j + 1]; ++k) {
          row.tail(width) += weights_[k] * block.row(k - begin).tail(width);
        }
        SumFrom(j, row.data(), &sums(0, j));
      }
    }
    return sums;
  }

 private:
  Index count() const { return std::ssize(starts_) - 1; }

  // From a value per site to one per average, for those from `first` on.
  void SumFrom(Index first, const double* values, double* sums) const {
    for (Index i = first; i < singles_; ++i) sums[i] = weights_[i] * values[i];
    for (Index i = std::max(first, singles_); i < count(); ++i) {
      double sum = 0;
      for (Index k = starts_[i]; k < starts_[i + 1]; ++k) sum += weights_[k] * values[k];
      sums[i] = sum;
    }
  }

  const KernelEvaluator& kernel_;
  const Indices& starts_;
  Matrix points_;
  Vector weights_;
  Index singles_ = 0;
};

}  // namespace

std::optional<LocalAnswer> ConditionLocally(const LocalModel& model, const Averages& averages,
                                            const LocalTile& tile, bool with_weights,
                                            const Context& context) {
  const Index p = model.terms();
  const Index probes = model.probe_shares.cols();
  const Summation summation(model, averages);
  Matrix lower = summation.WithItself();
  RowMatrix sums = RowMatrix::Zero(averages.count(), model.table.cols());
  for (Index i = 0; i < averages.count(); ++i) {
    for (Index k = averages.starts[i]; k < averages.starts[i + 1]; ++k) {
      sums.row(i) += averages.weights[k] * model.table.row(averages.sites[k]);
      lower(i, i) += std::pow(averages.weights[k], 2) * model.noise[averages.sites[k]];
    }
  }
  const Matrix table = sums;
  Matrix cross = summation.With(model.points.targets(tile.targets, Eigen::all));
  cross.array().rowwise() *= tile.scale.transpose().array();
  LocalAnswer answer;
  answer.bounds = model.points.evaluator.AtZero() * tile.scale.cwiseAbs2();
  Matrix misses = tile.products.bottomRows(probes);
  if (p > 0) {
    const auto f = table.leftCols(p);
    const auto solved = table.middleCols(p, p);
    const Matrix half = solved - 0.5 * (f * model.gram + model.stiffness * f);
    Matrix left(f.rows(), 2 * p);
    Matrix right(f.rows(), 2 * p);
    left << f, half;
    right << half, f;
    lower.noalias() -= left * right.transpose();
    const Matrix gap = tile.products.topRows(p) - model.gram * tile.drift;
    cross.noalias() -= table.leftCols(2 * p) * Stack(gap, tile.drift);
    answer.bounds -=
        tile.drift.cwiseProduct(gap + tile.products.topRows(p)).colwise().sum().transpose();
    misses.noalias() -= model.probe_shares.transpose() * tile.drift;
  }
  if (!FactorCholesky(lower, context)) return std::nullopt;

  Matrix whitened = table;
  SolveLower(lower, Transpose::kNo, whitened);
  SolveLower(lower, Transpose::kNo, cross, context);
  const Matrix seen = whitened.transpose() * cross;
  answer.bounds -=
      (cross.colwise().squaredNorm() + model.stiffness * seen.topRows(p).colwise().squaredNorm())
          .transpose();
  answer.excesses = (misses - seen.bottomRows(probes)).colwise().squaredNorm().transpose() /
                    static_cast<double>(probes);
  answer.unmet = tile.drift - seen.topRows(p);
  if (with_weights) {
    SolveLower(lower, Transpose::kYes, cross);
    answer.weights = std::move(cross);
  }
  return answer;
}

double LocalFlops(double averages, double sites, double targets) {
  return averages * averages * (0.5 * averages + 1.3 * targets + 100) +
         100 * sites * (sites / 2 + targets);
}

}  // namespace hcov

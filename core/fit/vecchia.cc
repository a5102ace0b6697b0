#include <algorithm>
#include <cmath>
#include <limits>
#include <map>

#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/fit/likelihood.h"
#include "core/geometry/neighbours.h"
#include "core/solver/system.h"

namespace hcov {
namespace {

constexpr Index kGroupSize = 24;
constexpr Index kNearNeighbours = 48;
constexpr Index kSketchNeighbours = 24;
// Noise keeps near points from screening far ones, so a few sparser points join them.
constexpr Index kFarNeighbours = 12;
constexpr Index kFarCoarsening = 8;
// Long lengths show only in the few coarse groups, so a sketch samples each scale apart.
constexpr Index kSketchGroupsInScale = 64;
constexpr Index kGroupsInTask = 16;
// A conditional variance below this share of the variance is mostly rounding.
constexpr double kLeastPivot = 1e-13;

struct Neighbourhood {
  Indices rows;  // The group comes last.
  Index own = 0;
  double weight = 1;
};

std::vector<Neighbourhood> FindNeighbourhoods(const Matrix& frame, bool sketch,
                                              const Context& context) {
  const NeighbourSearch search(frame);
  std::map<Index, std::vector<NeighbourSearch::Group>> scales;
  for (const auto& group : search.Groups(kGroupSize)) scales[group.stride].push_back(group);

  std::vector<NeighbourSearch::Group> groups;
  std::vector<Neighbourhood> found;
  Random random(13);
  for (const auto& [stride, scale] : scales) {
    const Index most = sketch ? kSketchGroupsInScale : std::ssize(scale);
    const Indices chosen = SpreadSample(std::ssize(scale), most, random);
    double all = 0;
    double taken = 0;
    for (const auto& group : scale) all += static_cast<double>(group.size);
    for (const Index i : chosen) taken += static_cast<double>(scale[i].size);
    for (const Index i : chosen) {
      groups.push_back(scale[i]);
      found.push_back({{}, scale[i].size, all / taken});
    }
  }
  ParallelFor(std::ssize(groups), [&](Index g) {
    context.ThrowIfCancelled();
    Indices& rows = found[g].rows;
    search.AddNearest(groups[g], sketch ? kSketchNeighbours : kNearNeighbours, 1, rows);
    search.AddNearest(groups[g], kFarNeighbours, kFarCoarsening, rows);
    for (Index i = 0; i < groups[g].size; ++i) rows.push_back(groups[g][i]);
    for (Index& row : rows) row = search.order()[row];
    rows.shrink_to_fit();
  });
  return found;
}

class Vecchia final : public Likelihood {
 public:
  Vecchia(const FitData& data, const Matrix& frame, bool sketch, const Context& context)
      : data_(data),
        context_(context),
        sketch_(sketch),
        neighbourhoods_(FindNeighbourhoods(frame, sketch, context)),
        columns_(data.size(), data.terms() + 1) {
    columns_.leftCols(data.terms()) = data.drift;
    columns_.col(data.terms()) = data.values;
  }

  Evaluation Evaluate(const Trial& trial) override {
    const KernelEvaluator kernel(trial.kernel, data_.points);
    const Matrix trend = Trend(trial.kernel, kernel);
    const Index count = std::ssize(neighbourhoods_);
    const Sums zero = {.gram = Matrix::Zero(columns_.cols(), columns_.cols())};
    const Index piece = std::max(kGroupsInTask, count / 256);
    std::vector<Sums> parts((count + piece - 1) / piece, zero);
    ParallelPieces(count, piece, [&](Index begin, Index size) {
      context_.ThrowIfCancelled();
      Sums sums = zero;
      for (Index g = begin; g < begin + size; ++g) {
        Add(neighbourhoods_[g], kernel, trial.noise, trend, sums);
      }
      parts[begin / piece] = std::move(sums);
    });
    Sums total = zero;
    for (const Sums& part : parts) {
      total.log_determinant += part.log_determinant;
      total.squared_rounding += part.squared_rounding;
      total.gram += part.gram;
    }
    // A sample may miss all that tells a drift term from the others.
    for (Index j = 0; sketch_ && j < data_.terms(); ++j) {
      total.gram(j, j) += std::max(1e-9 * total.gram(j, j), 1e-200);
    }
    Evaluation evaluation = Restrict(total.log_determinant, total.gram);
    evaluation.log_determinant_error = 10 * std::numeric_limits<double>::epsilon() *
                                       (std::sqrt(total.squared_rounding) + data_.degrees());
    return evaluation;
  }

 private:
  struct Sums {
    double log_determinant = 0;
    double squared_rounding = 0;
    Matrix gram;
  };

  // A generalized covariance becomes definite with a large multiple of T Tᵀ, where T holds the
  // polynomials that the drift takes out again. This returns T times the root of that multiple.
  Matrix Trend(const Kernel& kernel, const KernelEvaluator& evaluator) const {
    const int degree = kernel.RequiredDriftDegree(evaluator.dimension()).value_or(-1);
    if (degree < 0) return {};
    const Matrix& positions = data_.points.positions();
    const Index axes = positions.cols();
    const Vector extents = positions.colwise().maxCoeff() - positions.colwise().minCoeff();
    Matrix offsets = Matrix::Zero(2 * axes + 1, axes);
    offsets.topRows(axes).diagonal() = extents;
    offsets.middleRows(axes, axes).diagonal() = extents / 2;
    const Matrix probes = evaluator.OffsetsToFrame(offsets);
    const double size = evaluator.Block(probes, probes).norm();
    Matrix trend = Matrix::Ones(data_.size(), degree > 0 ? axes + 1 : 1);
    for (Index a = 0; degree > 0 && a < axes; ++a) {
      const double extent = extents[a] > 0 ? extents[a] : 1;
      trend.col(a + 1) = (positions.col(a).array() - positions.col(a).mean()) / extent;
    }
    return std::sqrt(30 * size) * trend;
  }

  void Add(const Neighbourhood& near, const KernelEvaluator& kernel, double noise,
           const Matrix& trend, Sums& sums) const {
    const Index size = std::ssize(near.rows);
    const Matrix frame = kernel.ToFrame(data_.points.positions()(near.rows, Eigen::all));
    // Only the lower triangle is read.
    constexpr Index kStrip = 16;
    Matrix block = Matrix::Zero(size, size);
    for (Index j = 0; j < size; j += kStrip) {
      kernel.Fill(PointView(frame).Slice(j, std::min(kStrip, size - j)),
                  PointView(frame).Slice(j, size - j), &block(j, j), size);
    }
    if (trend.size() > 0) {
      const Matrix local = trend(near.rows, Eigen::all);
      block.noalias() += local * local.transpose();
    }
    const Vector scale = data_.scale(near.rows);
    for (Index j = 0; j < size; ++j) {
      block.col(j).tail(size - j).array() *= scale[j] * scale.tail(size - j).array();
      block(j, j) += noise * data_.noise_shape[near.rows[j]];
    }
    const Vector variances = block.diagonal().tail(near.own);
    if (!FactorCholesky(block, {})) FailAsSingular(variances.maxCoeff());
    const Vector pivots = block.diagonal().tail(near.own).cwiseAbs2();
    const Vector losses = variances.cwiseQuotient(pivots);
    if (losses.maxCoeff() * kLeastPivot > 1) FailAsSingular(variances.maxCoeff());

    // By substitution: for so few columns a BLAS call would spend longer packing the factor.
    Matrix white = columns_(near.rows, Eigen::all);
    for (Index j = 0; j < size; ++j) {
      const Index rest = size - j - 1;
      for (Index c = 0; c < white.cols(); ++c) {
        const double value = white(j, c) /= block(j, j);
        white.col(c).tail(rest) -= value * block.col(j).tail(rest);
      }
    }
    const auto own = white.bottomRows(near.own);
    sums.gram += near.weight * own.transpose().lazyProduct(own);
    sums.log_determinant += near.weight * pivots.array().log().sum();
    sums.squared_rounding += near.weight * near.weight * losses.squaredNorm();
  }

  const FitData& data_;
  const Context& context_;
  bool sketch_;
  std::vector<Neighbourhood> neighbourhoods_;
  RowMatrix columns_;  // [F y]
};

}  // namespace

std::unique_ptr<Likelihood> VecchiaLikelihood(const FitData& data, const Matrix& frame, bool sketch,
                                              const Context& context) {
  return std::make_unique<Vecchia>(data, frame, sketch, context);
}

}  // namespace hcov

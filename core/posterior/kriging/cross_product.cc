#include "core/posterior/kriging/cross_product.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/error.h"
#include "core/base/memory.h"
#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/operator/build.h"
#include "core/operator/fft.h"
#include "core/operator/footprint.h"
#include "core/plan/costs.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/posterior/kriging/cross_levels.h"

namespace hcov {
namespace {

using Product = CrossCovariance::Product;

constexpr Index kUsualTile = 1 << 20;
constexpr Index kSmallestTile = 1 << 14;
constexpr Index kMostColumnsInPass = 32;
// A sample of rows can be kinder than the whole.
constexpr double kEstimateMargin = 1.5;
constexpr double kLoosestTolerance = 1e-4;

double EntriesPerPoint(Index targets, Index sites) {
  return static_cast<double>(targets) * static_cast<double>(sites) /
         static_cast<double>(targets + sites);
}

Index ColumnsInPass(Index points, Index columns, std::size_t memory_limit) {
  const Index values = WorkspaceAllowance(Index{64} << 20, memory_limit);
  return std::min(columns, std::clamp<Index>(values / (4 * points), 1, kMostColumnsInPass));
}

double TileBytes(Index points, Index columns, std::size_t memory_limit) {
  const OperatorShape shape = {Method::kH2, points, 2, 1e-9, /*few_products=*/true};
  const Index values = points * (8 + 4 * ColumnsInPass(points, columns, memory_limit));
  return EstimateOperatorBytes(shape, memory_limit) + 8 * static_cast<double>(values);
}

// Tiles are of like size. Each pays for all the sites, so none is much smaller than they are.
Index TileSize(Index targets, Index sites, Index columns, std::size_t memory_limit) {
  Index tile = std::min(targets, std::max(sites, kUsualTile));
  while (memory_limit > 0 && tile > std::max(kSmallestTile, sites / 4) &&
         TileBytes(sites + tile, columns, memory_limit) > static_cast<double>(memory_limit)) {
    tile /= 2;
  }
  const Index tiles = (targets + tile - 1) / tile;
  return (targets + tiles - 1) / tiles;
}

Vector RootMeanSquares(const Matrix& values) {
  Vector norms(values.cols());
  for (Index j = 0; j < values.cols(); ++j) norms[j] = values.col(j).stableNorm();
  return norms / std::sqrt(static_cast<double>(values.rows()));
}

// The product for one range of targets.
class TileProduct {
 public:
  // `weights` include the sites' scale.
  TileProduct(const CrossProblem& problem, const Matrix& weights, const Vector& allowed_errors,
              Index begin, MatrixRef values, const Context& context)
      : problem_(problem),
        entries_(problem.entries),
        weights_(weights),
        allowed_errors_(allowed_errors),
        begin_(begin),
        values_(values),
        context_(context) {}

  // Writes the values, and returns their errors.
  Vector Run(const CrossPlan& plan) {
    const double entries = EntriesPerPoint(count(), sites());
    const bool chosen = plan.method != Method::kAuto;
    const Marks& marks = problem_.sites.marks();
    if (chosen ? plan.method == Method::kDense
               : entries <= kEntriesAlwaysSummed || marks.times.size() + marks.classes.size() > 0)
      return Direct();
    const Points joined = Join();
    const Method method = chosen ? plan.method : Choose(joined);
    if (method == Method::kDense) return Direct();
    const bool few_products = weights_.cols() <= kMostColumnsInPass;
    const Vector errors = Tighten(
        joined, {.method = method, .leaf_size = plan.leaf_size, .few_products = few_products});
    const bool falls_short = Excess(errors, Rounding()) > 1;
    return falls_short && !chosen && entries <= kEntriesAsLastResort ? Direct() : errors;
  }

 private:
  Index count() const { return values_.rows(); }
  Index sites() const { return weights_.rows(); }

  Points Join() const {
    return Points::Join(problem_.sites, problem_.targets.Some(Consecutive(begin_, count())));
  }

  Method Choose(const Points& joined) const {
    if (SuitsFft(joined)) return Method::kFft;
    const Layout layout(joined, problem_.kernel);
    const Method method = ChooseMethod(joined, problem_.kernel);
    const OperatorCost cost = CostOfOperator(layout, method, FirstTolerance(joined));
    const auto columns = static_cast<double>(weights_.cols());
    const auto sums = [&](Index targets) {
      return DirectSumFlops(layout, static_cast<double>(targets) * static_cast<double>(sites()),
                            columns);
    };
    return sums(count()) <= cost.build.flops + cost.Products(1, columns) + sums(Checked())
               ? Method::kDense
               : method;
  }

  Index Checked() const {
    return std::clamp<Index>(100'000'000 / sites() / (1 + weights_.cols() / 8), 256, 2048);
  }

  // The tile's targets at which to measure an error: where the scale and the values are large, for
  // the error is too. Each stands for a share of the scaled tile.
  struct Checks {
    Indices targets;  // Among all.
    Indices rows;     // In the tile.
    Vector roots;     // Of the shares.
  };
  Checks ChooseChecks(Index wanted) const {
    const Vector scale = problem_.target_scale.size() > 0
                             ? Vector(problem_.target_scale.segment(begin_, count()))
                             : Vector(Vector::Ones(count()));
    Random random(11);
    Sample sample = Importance(count())
                        .AddSquares(scale)
                        .AddSquares(scale.asDiagonal() * values_)
                        .Draw(wanted, random);
    Checks checks = {sample.indices, std::move(sample.indices), {}};
    for (Index& target : checks.targets) target += begin_;
    checks.roots = (sample.stands_for / static_cast<double>(count())).cwiseSqrt();
    checks.roots.array() *= Vector(scale(checks.rows)).array();
    return checks;
  }

  static Vector Sizes(const Checks& checks, const Matrix& errors) {
    Vector sizes(errors.cols());
    for (Index j = 0; j < sizes.size(); ++j) {
      sizes[j] = SafeNorm(checks.roots.cwiseProduct(errors.col(j)));
    }
    return sizes;
  }

  // What rounding leaves in a direct sum, whose terms may cancel.
  Vector Rounding() const {
    const Checks checks = ChooseChecks(16);
    const CrossEntries::Framed& exact = entries_.exact();
    Matrix sizes(checks.roots.size(), weights_.cols());
    for (Index i = 0; i < sizes.rows(); ++i) {
      const Vector row =
          exact.evaluator.Block(PointView(exact.targets).Slice(checks.targets[i], 1), exact.sites)
              .transpose();
      for (Index j = 0; j < sizes.cols(); ++j) {
        const Vector terms = row.cwiseProduct(weights_.col(j));
        sizes(i, j) = SafeNorm(terms) + std::abs(terms.sum());
      }
    }
    return 4 * kEpsilon * Sizes(checks, sizes);
  }

  Vector Direct() {
    values_ = entries_.SumDirectly(Consecutive(begin_, count()), weights_, context_);
    return Rounding();
  }

  // The largest ratio of an error to what is allowed, or to what rounding makes of any sum.
  double Excess(const Vector& errors, const Vector& rounding) const {
    double excess = 0;
    for (Index j = 0; j < errors.size(); ++j) {
      if (errors[j] == 0) continue;
      excess = std::max(excess, errors[j] / std::max(allowed_errors_[j], 4 * rounding[j]));
    }
    return excess;
  }

  // An operator of tolerance τ errs by about τ × a row's norm × the size of an entry of x.
  double FirstTolerance(const Points& joined) const {
    const double row_norm = KernelEntries(joined, problem_.kernel).TypicalRowNorm();
    const Vector& scale = problem_.target_scale;
    const double typical_scale =
        scale.size() > 0 ? RootMeanSquares(scale.segment(begin_, count()))[0] : 1;
    const Vector sizes =
        RootMeanSquares(weights_) * row_norm * typical_scale *
        std::sqrt(static_cast<double>(sites()) / static_cast<double>(joined.size()));
    return 0.5 / std::max(Excess(sizes, Vector::Zero(sizes.size())), 0.5 / kLoosestTolerance);
  }

  Vector Tighten(const Points& joined, CovarianceOptions options) {
    Vector errors;
    const auto attempt = [&](double tolerance) {
      options.tolerance = tolerance;
      Multiply(*BuildCovariance(joined, problem_.kernel, options, context_));
      const Checks checks = ChooseChecks(Checked());
      const Matrix exact =
          entries_.SumDirectly(checks.targets, weights_, {.is_cancelled = context_.is_cancelled});
      const Vector rounding = Rounding();
      errors = (kEstimateMargin * Sizes(checks, values_(checks.rows, Eigen::all) - exact))
                   .cwiseMax(rounding);
      // Rounding cannot be what stops the gain at a looser tolerance.
      return Attempt{.error = Excess(errors, rounding),
                     .accuracy = tolerance < 1e-12 ? tolerance : 1};
    };
    Refine({.goal = 1,
            .first = FirstTolerance(joined),
            .tightest = kTightestTolerance,
            .most_attempts = IsExact(options.method) ? 1 : 100,
            .margin = 0.3,
            .boldest = 1e-4,
            .mildest = 0.2,
            .patience = 2,
            .stalls_below = HUGE_VAL},
           attempt);
    return errors;
  }

  void Multiply(const Covariance& covariance) {
    const Index columns = weights_.cols();
    const Index pass = ColumnsInPass(covariance.size(), columns, context_.memory_limit);
    for (Index first = 0; first < columns; first += pass) {
      context_.Report("multiplying", static_cast<double>(first) / static_cast<double>(columns));
      const Index width = std::min(pass, columns - first);
      Matrix x = LargeMatrix(covariance.size(), width);
      x.topRows(sites()) = weights_.middleCols(first, width);
      x.bottomRows(count()).setZero();
      values_.middleCols(first, width) = covariance.Apply(x, context_).bottomRows(count());
    }
  }

  const CrossProblem& problem_;
  const CrossEntries& entries_;
  const Matrix& weights_;
  const Vector& allowed_errors_;
  Index begin_;
  MatrixRef values_;
  const Context& context_;
};

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): a factor has no levels.
Product MultiplyCross(const CrossProblem& problem, ConstMatrixRef weights,
                      const Vector& allowed_errors, const CrossPlan& plan, const Context& context) {
  const Index targets = problem.targets.size();
  const Index sites = problem.sites.size();
  const Index columns = weights.cols();
  RequireIn("weights", weights.rows() == sites, "{} rows; it must have one per site, {}",
            weights.rows(), sites);
  RequireIn("allowed_errors", allowed_errors.size() == columns,
            "{} values; it must have one per column, {}", allowed_errors.size(), columns);
  RequireFinite("weights", weights);
  Product product = {LargeMatrix(targets, columns), Vector::Zero(columns)};
  if (columns == 0) return product;

  const Matrix scaled = problem.entries.site_scale.asDiagonal() * weights;
  if (plan.method == Method::kAuto && EntriesPerPoint(targets, sites) > kEntriesAlwaysSummed) {
    if (auto by_levels = MultiplyByLevels(problem, scaled, allowed_errors, context))
      return std::move(*by_levels);
  }
  const Index tile =
      plan.tile > 0 ? plan.tile : TileSize(targets, sites, columns, context.memory_limit);
  for (Index begin = 0; begin < targets; begin += tile) {
    const Index count = std::min(tile, targets - begin);
    const Vector errors = TileProduct(problem, scaled, allowed_errors, begin,
                                      product.values.middleRows(begin, count), context)
                              .Run(plan);
    const double share = std::sqrt(static_cast<double>(count) / static_cast<double>(targets));
    for (Index j = 0; j < columns; ++j) {
      product.errors[j] = std::hypot(product.errors[j], share * errors[j]);
    }
  }
  if (!product.values.allFinite()) {
    Fail(ErrorCode::kNumerical, "the product overflows; rescale the data, points or kernel");
  }
  return product;
}

double CrossProductBytes(Index targets, Index sites, Index columns, std::size_t memory_limit) {
  const Index tile = TileSize(targets, sites, columns, memory_limit);
  const double direct = 8 * static_cast<double>(sites + tile) * static_cast<double>(columns + 2);
  if (EntriesPerPoint(tile, sites) <= kEntriesAlwaysSummed) return direct;
  return direct + TileBytes(sites + tile, columns, memory_limit);
}

}  // namespace hcov

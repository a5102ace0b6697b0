#include "core/plan/inversion.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// The steps of a solve, the columns of its preconditioner, and the flops for an entry of H: in a
// step, for each further column, and in a projection for each row of the other side.
constexpr double kSteps = 60;
constexpr double kPreconditionerColumns = 400;
constexpr double kEntryFlops = 130;
constexpr double kColumnFlops = 12;
constexpr double kProjectionFlops = 60;
// The direct solver answers new data at once, so it may take so many times as long.
constexpr double kDirectBonus = 1.3;

Cost CostOfFactored(const InversionShape& shape, Index observations, double entries) {
  const auto n = static_cast<double>(observations);
  const auto unknowns = static_cast<double>(shape.unknowns);
  const bool is_sparse = IsSparse(entries, observations, shape.unknowns);
  const OperatorCost& q = is_sparse ? shape.projections : shape.products;
  const double of_rows = n * entries * (is_sparse ? kColumnFlops : 2.4);
  double project = q.Products(n / 256 + 1, std::min(n, 256.0)) + of_rows / 2;
  double visit = project + of_rows / 2;
  if (is_sparse && !shape.projects_by_products) {
    project = ((shape.is_space_time ? 2 : kProjectionFlops) * n + 2e4) * entries;
    // Each unknown mixes the rows that come near it, as its near field does.
    const double near =
        shape.is_space_time ? 0 : std::min(q.column_flops / unknowns / 12, unknowns);
    visit = project + n * unknowns * (shape.is_space_time ? 100 : 200) + 3 * n * n * near;
  }
  if (is_sparse && shape.sums_entries) {
    project = q.pass_flops * (n / 256 + 2) + kColumnFlops * (unknowns + n) * entries;
    visit = 2 * q.pass_flops + kColumnFlops * unknowns * entries +
            2.4 * unknowns * n * std::min(n, unknowns);
  }
  const double flops = q.build.flops + project + CostOfDenseFactor(n).flops +
                       static_cast<double>(shape.solves + 3) * (q.Products(1, 1) + 4 * n * n) +
                       (shape.variance ? visit + 0.8 * n * n * n : 0);
  const double matrices = SystemBytes(observations, shape.unknowns) +
                          (observations <= kMostRowsProjected ? 8 * n * n : 0);
  return {flops, q.build.bytes + matrices + (is_sparse ? 48 : 24) * entries +
                     (shape.variance ? MixBytes(observations, 0) : 0)};
}

Cost CostOfReduced(const InversionShape& shape) {
  const auto touched = static_cast<double>(shape.touched);
  const auto n = static_cast<double>(shape.observations);
  const Cost normal = {
      shape.is_correlated ? touched * (4 * kColumnFlops * shape.entries + 2000 * n)
                          : std::min(25 * shape.entries * shape.entries / n, n * touched * touched),
      32 * shape.entries + 16 * touched * touched};
  return normal + CostOfDenseFactor(touched) +
         CostOfFactored(shape, shape.touched, touched * touched / 2);
}

Cost CostOfIterated(const InversionShape& shape) {
  const OperatorCost& q = shape.products;
  const auto length = static_cast<double>(shape.observations + shape.unknowns);
  // Totals and the draws of a variance need half the digits of a mean.
  const double draws = shape.variance ? 1 / std::pow(shape.sampling_error, 2) : 0;
  const double columns = 1 + static_cast<double>(shape.solves - 1) / 2 + draws / 3;
  const double passes = kSteps * (1 + (columns - 1) / 16);
  return {q.build.flops + kPreconditionerColumns * (4 * shape.entries + 100 * length) +
              passes * (q.pass_flops + kEntryFlops * shape.entries) +
              kSteps * columns * (q.column_flops + kColumnFlops * shape.entries + 500 * length),
          q.build.bytes + 48 * shape.entries + 8 * length * (shape.variance ? 1400 : 200)};
}

}  // namespace

std::vector<InversionRoute> PlanInversion(const InversionShape& shape, Solver solver,
                                          const Resources& resources) {
  using enum InversionRoute;
  if (solver == Solver::kIterative) return {kIterated};
  std::vector<InversionRoute> routes;
  const bool fits = resources.Fits(SystemBytes(shape.observations, shape.unknowns));
  const bool reduces = SuitsReduction(shape.observations, shape.touched) &&
                       resources.Fits(5 * SystemBytes(shape.touched, shape.unknowns));
  if (reduces) routes.push_back(kReduced);
  if (solver == Solver::kAuto && !shape.log_likelihood &&
      (!shape.variance || shape.sampling_error > 0)) {
    const Cost direct =
        reduces ? CostOfReduced(shape) : CostOfFactored(shape, shape.observations, shape.entries);
    // Without noise the iteration is slow, and full noise costs as much as the direct solver does.
    const bool is_quicker =
        shape.has_cheap_noise && shape.observations > kRowsAlwaysDirect &&
        kDirectBonus * CostOfIterated(shape).flops + kNegligibleFlops < direct.flops;
    if (is_quicker) {
      routes.insert(routes.begin(), kIterated);
    } else if (!fits) {
      routes.push_back(kIterated);
    }
  }
  if (fits || routes.empty()) routes.push_back(kFactored);
  return routes;
}

// Requests with and without a variance share their projection, so they must choose alike.
bool ProjectsQuicker(InversionShape one, InversionShape other) {
  double gain = 0;
  for (const bool variance : {false, true}) {
    one.variance = other.variance = variance;
    one.solves = other.solves = 1;
    gain += CostOfFactored(other, other.observations, other.entries).flops -
            CostOfFactored(one, one.observations, one.entries).flops;
  }
  return gain / 2 > 3 * kNegligibleFlops;
}

Route DescribeRoute(InversionRoute route, const InversionShape& shape) {
  switch (route) {
    case InversionRoute::kReduced:
      return {fmt::format("a dense factorization among the {} unknowns that the data see",
                          shape.touched),
              CostOfReduced(shape)};
    case InversionRoute::kIterated:
      return {shape.variance ? "iteration, with the variance from draws" : "iteration",
              CostOfIterated(shape)};
    default:
      return {fmt::format("a dense factorization among the {} observations", shape.observations),
              CostOfFactored(shape, shape.observations, shape.entries)};
  }
}

}  // namespace hcov

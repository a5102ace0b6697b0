#include "core/posterior/kriging/cross_levels.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/kernel/levels.h"
#include "core/operator/footprint.h"
#include "core/plan/routes.h"

namespace hcov {
namespace {

using Product = CrossCovariance::Product;

struct Factored {
  Separable term;
  Placement targets;
  Placement sites;

  Index levels() const { return targets.levels.size(); }
  /// The values that one column takes between the two steps, and after them.
  Index values() const { return levels() * std::ssize(sites.firsts) + targets.cells(); }
};

// For each column of the weights, one for each of the targets' levels, with a row per place.
Matrix MixLevels(const Factored& factored, ConstMatrixRef weights, const Context& context) {
  const Placement& sites = factored.sites;
  const Index places = std::ssize(sites.firsts);
  Matrix mixed = LargeMatrix(places, factored.levels() * weights.cols());
  mixed.setZero();
  ParallelPieces(factored.levels(), 8, [&](Index first, Index count) {
    context.ThrowIfCancelled();
    const Matrix between =
        factored.term.Between(sites.levels, factored.targets.levels.segment(first, count));
    for (Index j = 0; j < weights.cols(); ++j) {
      for (Index i = 0; i < weights.rows(); ++i) {
        if (sites.cell[i] < 0) continue;
        mixed.row(sites.cell[i] % places).segment(j * factored.levels() + first, count) +=
            weights(i, j) * between.row(sites.cell[i] / places);
      }
    }
  });
  return mixed;
}

// The squared errors of all targets at a place are at most those of its levels, times this squared.
Vector ScaleOfPlaces(const Placement& targets, const Vector& scale) {
  Vector squares = Vector::Zero(targets.cells());
  for (Index i = 0; i < std::ssize(targets.cell); ++i) {
    if (targets.cell[i] >= 0)
      squares[targets.cell[i]] += scale.size() > 0 ? scale[i] * scale[i] : 1;
  }
  return squares.reshaped(std::ssize(targets.firsts), targets.levels.size())
      .rowwise()
      .maxCoeff()
      .cwiseSqrt();
}

// NOLINTNEXTLINE(misc-no-recursion): a factor has no levels.
void AddTerm(const CrossProblem& problem, const Factored& factored, const Matrix& weights,
             const Vector& allowed_errors, Product& sum, const Context& context) {
  const Placement& at = factored.targets;
  const Points targets = at.Places(problem.targets);
  const Points sites = factored.sites.Places(problem.sites);
  const Kernel& kernel = factored.term.space;
  const CrossProblem in_space = {CrossEntries(targets, sites, {}, kernel), targets, sites, kernel,
                                 ScaleOfPlaces(at, problem.target_scale)};
  // From a root mean square over the cells to one over all targets.
  const double share =
      std::sqrt(static_cast<double>(at.cells()) / static_cast<double>(problem.targets.size()));
  const Index levels = factored.levels();
  const Index pass = std::max<Index>(
      WorkspaceAllowance(Index{1} << 25, context.memory_limit) / factored.values(), 1);
  for (Index first = 0; first < weights.cols(); first += pass) {
    const Index count = std::min(pass, weights.cols() - first);
    const Vector allowed =
        allowed_errors.segment(first, count).transpose().replicate(levels, 1).reshaped() / share;
    const Product own =
        MultiplyCross(in_space, MixLevels(factored, weights.middleCols(first, count), context),
                      allowed, {}, context);
    for (Index j = 0; j < count; ++j) {
      const double* cells = &own.values(0, j * levels);
      for (Index i = 0; i < sum.values.rows(); ++i)
        sum.values(i, first + j) += at.cell[i] < 0 ? 0 : cells[at.cell[i]];
      sum.errors[first + j] = std::hypot(
          sum.errors[first + j], share * own.errors.segment(j * levels, levels).stableNorm() /
                                     std::sqrt(static_cast<double>(levels)));
    }
  }
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): a factor has no levels.
std::optional<Product> MultiplyByLevels(const CrossProblem& problem, const Matrix& weights,
                                        const Vector& allowed_errors, const Context& context) {
  const Marks& marks = problem.sites.marks();
  if (marks.times.size() + marks.classes.size() == 0) return std::nullopt;
  std::vector<Factored> terms;
  for (const Separable& term : Separate(problem.kernel)) {
    Factored own = {term, Placement(problem.targets, term), Placement(problem.sites, term)};
    if (!SuitsFactors(own.values(), problem.targets.size() + problem.sites.size()))
      return std::nullopt;
    if (own.targets.cells() > 0 && own.sites.cells() > 0) terms.push_back(std::move(own));
  }
  Product sum = {Matrix::Zero(problem.targets.size(), weights.cols()),
                 Vector::Zero(weights.cols())};
  // The errors of the terms are independent.
  const Vector allowed = allowed_errors / std::sqrt(static_cast<double>(terms.size()));
  for (const Factored& term : terms) AddTerm(problem, term, weights, allowed, sum, context);
  return sum;
}

}  // namespace hcov

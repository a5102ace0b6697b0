#include "core/nonlinear/mode_basis.h"

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/eigenmodes/eigenmodes.h"
#include "core/posterior/system/seen_drift.h"

namespace hcov {
namespace {

constexpr Index kFewestModes = 128;
// Any basis would be right, so the modes need not be accurate.
constexpr double kModeTolerance = 1e-4;

}  // namespace

ModeBasis::ModeBasis(const NonlinearProblem& problem)
    : problem_(problem),
      deviations_(problem.Deviations()),
      weights_(deviations_.cwiseAbs2().cwiseInverse()),
      prior_(
          problem.GetOperator(std::clamp(std::pow(problem.model.tolerance, 2) / 100, 1e-12, 1e-6))),
      fields_(problem.size(), 0),
      duals_(problem.size(), 0) {
  const Indices edges = EdgesOf(problem.model);
  for (std::size_t block = 0; block + 1 < edges.size(); ++block) {
    const Index count = edges[block + 1] - edges[block];
    weights_.segment(edges[block], count) /= static_cast<double>(count);
  }
}

void ModeBasis::Grow(Index count) {
  const Index unknowns = problem_.size();
  const Index terms = problem_.drift.terms();
  while (size() < count && !is_whole_) {
    // Counts in powers of two are likely to be in the cache from another run.
    Index modes = kFewestModes;
    while (modes <= modes_taken_ || modes < count) modes *= 2;
    modes = std::min(modes, unknowns);
    room_ = nullptr;
    room_ = problem_.resources.Reserve(
        fmt::format("components: {} of {} unknowns", modes, unknowns),
        8 * static_cast<double>(modes) * static_cast<double>(5 * unknowns + 3 * problem_.rows()));

    Prior model = problem_.model;
    model.tolerance = kModeTolerance;
    const std::vector<std::string> warnings = problem_.resources.report().warnings;
    const Cached<Eigenmodes> found = ComputeEigenmodes(
        problem_.resources, model,
        EdgesOf(model).size() > 2 ? MassInput{.weights = weights_} : MassInput(), modes, 0);
    problem_.resources.SetWarnings(warnings);

    const Index before = size();
    Add(weights_.asDiagonal() * found->modes.middleCols(modes_taken_, modes - modes_taken_));
    // Equal eigenvalues may have swapped places since the last ones were found.
    if (modes == unknowns && size() + terms < unknowns) {
      Add(weights_.asDiagonal() * found->modes.leftCols(modes_taken_));
    }
    modes_taken_ = modes;
    is_whole_ = modes == unknowns || size() == before;
  }
}

// Gram-Schmidt in the inner product of Q, which drops what the operator cannot tell from nothing.
void ModeBasis::Add(Matrix duals) {
  const Index count = duals.cols();
  if (count == 0) return;
  const Context& context = problem_.resources.context();
  const Vector whole = (deviations_.asDiagonal() * duals).colwise().squaredNorm();
  for (int pass = 0; pass < 2; ++pass) {
    RemoveTrend(problem_.orthonormal.basis(), duals);
    if (size() > 0) duals -= MultiplyDense(duals_, fields_.transpose() * duals, context);
  }
  const Matrix fields = prior_->Apply(duals, context.Quiet());
  const Matrix gram = duals.transpose() * fields;
  largest_ = std::max(largest_, gram.diagonal().cwiseQuotient(whole).maxCoeff());
  const double least = std::max(10 * prior_->accuracy().relative, 1e-12) * largest_;

  Matrix mix(count, count);
  Index kept = 0;
  for (Index j = 0; j < count && size() + kept + problem_.drift.terms() < problem_.size(); ++j) {
    Vector next = Vector::Unit(count, j);
    for (int pass = 0; pass < 2 && kept > 0; ++pass) {
      next -= mix.leftCols(kept) * (mix.leftCols(kept).transpose() * (gram * next));
    }
    const double variance = next.dot(gram * next);
    if (variance > least * whole[j]) mix.col(kept++) = next / std::sqrt(variance);
  }
  if (kept == 0) return;
  for (auto [basis, added] :
       {std::pair(&duals_, &std::as_const(duals)), std::pair(&fields_, &fields)}) {
    basis->conservativeResize(Eigen::NoChange, basis->cols() + kept);
    basis->rightCols(kept) = MultiplyDense(*added, mix.leftCols(kept), context);
  }
}

}  // namespace hcov

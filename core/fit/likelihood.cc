#include "core/fit/likelihood.h"

#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/posterior/diagnostics.h"

namespace hcov {
namespace {

Evaluation Regular(const Evaluation& evaluation) {
  if (!(evaluation.quadratic > 0) || !std::isfinite(evaluation.log_determinant)) {
    Fail(ErrorCode::kNumerical,
         "the matrix is numerically singular; add noise, or choose a rougher kernel");
  }
  return evaluation;
}

}  // namespace

double Evaluation::Value(double degrees, double scale) const {
  return RestrictedLogLikelihood(degrees, degrees * std::log(scale) + log_determinant,
                                 quadratic / scale);
}

SolvedTrial Evaluated(std::shared_ptr<const FactoredSystem> system, ConstVectorRef values,
                      DataSystem::Solution solution, Method method) {
  const auto [log_determinant, error] = system->LogDeterminant();
  const Evaluation evaluation =
      Regular({log_determinant, values.dot(solution.weights.col(0)), error});
  return {std::move(system), std::move(solution), evaluation, method};
}

Evaluation Restrict(double log_determinant, const Matrix& gram) {
  const Index terms = gram.rows() - 1;
  Evaluation evaluation = {.log_determinant = log_determinant, .quadratic = gram(terms, terms)};
  if (terms > 0) {
    const IndefiniteFactor factor(gram.topLeftCorner(terms, terms));
    Matrix coefficients = gram.topRightCorner(terms, 1);
    factor.Solve(coefficients);
    evaluation.log_determinant += factor.LogDeterminant();
    evaluation.quadratic -= coefficients.col(0).dot(gram.col(terms).head(terms));
  }
  return Regular(evaluation);
}

}  // namespace hcov

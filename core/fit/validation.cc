#include "core/fit/validation.h"

#include <limits>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/random.h"

namespace hcov {
namespace {

// The errors are B⁻¹ w, with covariance B⁻¹, where `block` B and `weights` w are the rows' parts of
// P and P y. A pivot of B that is no more than its entry of `zero` leaves the drift undetermined.
void HoldOut(IndexSpan rows, Matrix block, const Vector& weights, const Vector& zero,
             CrossValidation& validation, const Context& context) {
  if (!FactorCholesky(block, context)) return;
  if ((block.diagonal().array().square() <= zero.array()).any()) return;
  InvertLower(block, context);
  const Vector white = block * weights;
  for (Index i = 0; i < block.cols(); ++i) {
    validation.residuals[rows[i]] = block.col(i).dot(white);
    validation.standardized[rows[i]] = validation.residuals[rows[i]] / block.col(i).norm();
  }
}

}  // namespace

std::vector<Indices> DealFolds(Index size, Index folds) {
  Indices order = AllIndices(size);
  Random random(12);
  std::vector<Indices> dealt(folds);
  for (Index i = 0; i < size; ++i) {
    std::swap(order[i], order[i + random.Below(size - i)]);
    dealt[i % folds].push_back(order[i]);
  }
  return dealt;
}

void CheckFolds(Index folds, Index observations) {
  RequireIn("folds", folds == 0 || (folds >= 2 && folds <= observations),
            "{}; it must be from 2 to the number of observations, {}, or 0 to choose", folds,
            observations);
}

CrossValidation EmptyValidation(Index size, Index folds) {
  const Vector none = Vector::Constant(size, std::numeric_limits<double>::quiet_NaN());
  return {folds > 0 ? folds : size, none, none};
}

void HoldOutTogether(const SolvedTrial& solved, IndexSpan rows, IndexSpan observations,
                     CrossValidation& validation, const Context& context) {
  auto [block, zero] = solved.system->InverseAt(rows, /*diagonal=*/false, context);
  HoldOut(observations, std::move(block),
          solved.solution.weights(Indices(rows.begin(), rows.end()), 0), zero, validation, context);
}

void HoldOutEach(const SolvedTrial& solved, IndexSpan rows, CrossValidation& validation,
                 const Context& context) {
  constexpr Index kAtOnce = 512;
  for (Index first = 0; first < std::ssize(rows); first += kAtOnce) {
    const IndexSpan part = rows.subspan(first, std::min(kAtOnce, std::ssize(rows) - first));
    const auto [diagonal, zero] = solved.system->InverseAt(part, /*diagonal=*/true, context);
    for (Index j = 0; j < zero.size(); ++j) {
      HoldOut(part.subspan(j, 1), diagonal.row(j), solved.solution.weights.row(part[j]).transpose(),
              zero.segment(j, 1), validation, context);
    }
  }
}

CrossValidation ValidateWhole(const SolvedTrial& solved, Index folds, const Context& context) {
  const Index size = solved.solution.weights.rows();
  CrossValidation validation = EmptyValidation(size, folds);
  if (validation.folds == size) {
    HoldOutEach(solved, AllIndices(size), validation, context);
    return validation;
  }
  for (const Indices& fold : DealFolds(size, folds)) {
    HoldOutTogether(solved, fold, fold, validation, context);
  }
  return validation;
}

CrossValidation Completed(const CrossValidation& of_present, const Indices& present, Index rows,
                          double scale) {
  CrossValidation validation = EmptyValidation(rows, of_present.folds);
  validation.residuals(present) = of_present.residuals;
  validation.standardized(present) = of_present.standardized / std::sqrt(scale);
  // 95% of a standard normal variable lies within this.
  constexpr double kInterval = 1.959963984540054;
  const Indices validated = PresentObservations(validation.standardized);
  const Eigen::ArrayXd errors = validation.residuals(validated);
  const Eigen::ArrayXd scores = validation.standardized(validated);
  const auto count = static_cast<double>(validated.size());
  validation.rms_error = std::sqrt(errors.square().sum() / count);
  validation.mean_absolute_error = errors.abs().sum() / count;
  validation.standardized_mean = scores.sum() / count;
  validation.standardized_deviation =
      std::sqrt((scores - validation.standardized_mean).square().sum() / count);
  validation.coverage = static_cast<double>((scores.abs() <= kInterval).count()) / count;
  return validation;
}

}  // namespace hcov

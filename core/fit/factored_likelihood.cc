#include <algorithm>
#include <cmath>
#include <optional>

#include "core/algebra/refined_solve.h"
#include "core/fit/validation.h"
#include "core/posterior/system/bordered_system.h"

namespace hcov {
namespace {

// Each observation that is validated costs a solve.
constexpr Index kValidationWork = 40'000'000;
constexpr Index kLeastValidated = 1000;
constexpr Index kMostValidatedInFold = 2000;

// For some of the observations, at these points. It is the solve that a user could ask for.
SolvedTrial SolveAt(const LikelihoodSetting& setting, const Trial& trial, const Points& points,
                    const Indices& rows) {
  const FitData& data = setting.data;
  Field field = {Array(points.coordinates()), trial.kernel, points.system()};
  if (points.grid()) field.locations = *points.grid();
  OwnResources resources(setting.reserve.resources, setting.reserve.what);
  SystemParts parts(PriorSource(resources, {std::move(field), data.scale(rows)}),
                    trial.noise * data.noise_shape(rows));
  const SolveOptions options = {
      .method = setting.method, .tolerance = setting.tolerance, .log_determinant = true};
  const Index terms = data.terms();
  Matrix b(points.size(), terms + 1);
  b.leftCols(terms) = data.drift(rows, Eigen::all);
  b.col(terms) = data.values(rows);
  const Solution solved = RefineSolve(parts, parts.Plan(b.cols(), options), b, options);

  auto system = std::make_unique<const BorderedSystem>(parts.inverse(), b.leftCols(terms),
                                                       solved.x.leftCols(terms));
  DataSystem::Solution solution = system->Border(solved.x.col(terms), Matrix::Zero(terms, 1));
  SolvedTrial result =
      Evaluated(std::move(system), b.col(terms), std::move(solution), parts.prior().method());
  // The quadratic form is off by the product of weights and residual, which are unrelated.
  result.evaluation.quadratic_error = 2 * solved.residual * b.col(terms).norm() *
                                      result.solution.weights.norm() /
                                      std::sqrt(static_cast<double>(points.size()));
  return result;
}

class Factored final : public ExactLikelihood {
 public:
  explicit Factored(const LikelihoodSetting& setting) : setting_(setting), data_(setting.data) {}

  Evaluation Evaluate(const Trial& trial) override {
    solved_ = {};
    trial_ = trial;
    solved_ = SolveAt(setting_, trial, data_.points, AllIndices(data_.size()));
    return solved_.evaluation;
  }

  Evaluation Settle(const Trial& trial) override {
    const bool is_last = solved_.system && trial.noise == trial_->noise &&
                         trial.kernel.ToString() == trial_->kernel.ToString();
    return is_last ? solved_.evaluation : Evaluate(trial);
  }

  CrossValidation Validate(Index folds) override {
    const Index size = data_.size();
    const Index wanted = std::min(size, std::max(kValidationWork / size, kLeastValidated));
    const auto in_fold = static_cast<double>(std::min(size, kMostValidatedInFold));
    const Lease room = setting_.reserve(32 * static_cast<double>(BorderedSystem::kBlock * size) +
                                        8 * in_fold * in_fold);
    CrossValidation validation = EmptyValidation(size, folds);
    if (validation.folds == size) {
      Indices sample = DealFolds(size, 1).front();
      sample.resize(wanted);
      HoldOutEach(solved_, sample, validation, setting_.context);
      return validation;
    }
    // Small folds come from the whole system's factor; each large one needs its own.
    const Index share = std::min((wanted + folds - 1) / folds, kMostValidatedInFold);
    const bool small = size <= folds * (wanted == size ? share : kLeastValidated / 4);
    if (!small) solved_.system.reset();
    Index done = 0;
    for (const Indices& fold : DealFolds(size, folds)) {
      if (!small) {
        ValidatePart(fold, std::min(share, std::ssize(fold)), validation);
      } else if (done < wanted) {
        HoldOutTogether(solved_, fold, fold, validation, setting_.context);
        done += std::ssize(fold);
      }
    }
    return validation;
  }

 private:
  // Predicts the first `count` of a fold from the other folds.
  void ValidatePart(const Indices& fold, Index count, CrossValidation& validation) const {
    std::vector<bool> held(data_.size(), false);
    for (const Index i : fold) held[i] = true;
    const Indices part(fold.begin(), fold.begin() + count);
    Indices rows = part;
    for (Index i = 0; i < data_.size(); ++i) {
      if (!held[i]) rows.push_back(i);
    }
    const Points points(data_.points.coordinates()(rows, Eigen::all), data_.points.system());
    LikelihoodSetting setting = setting_;
    if (setting.method == Method::kFft) setting.method = Method::kAuto;  // No longer a whole grid.
    try {
      HoldOutTogether(SolveAt(setting, *trial_, points, rows), AllIndices(count), part, validation,
                      setting.context);
    } catch (const Error& error) {
      // Without this fold the drift is not determined, and it stays unvalidated.
      if (error.code() != ErrorCode::kNumerical) throw;
    }
  }

  LikelihoodSetting setting_;
  const FitData& data_;
  std::optional<Trial> trial_;
};

}  // namespace

std::unique_ptr<ExactLikelihood> FactoredLikelihood(const LikelihoodSetting& setting) {
  return std::make_unique<Factored>(setting);
}

}  // namespace hcov

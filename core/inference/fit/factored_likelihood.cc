#include <algorithm>
#include <cmath>
#include <optional>

#include "core/base/linalg.h"
#include "core/inference/fit/likelihood.h"
#include "core/inference/fit/validation.h"
#include "core/operator/build.h"
#include "core/operator/footprint.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

constexpr Index kBlockColumns = 64;
// Each observation that is validated costs a solve.
constexpr Index kValidationWork = 40'000'000;
constexpr Index kLeastValidated = 1000;
constexpr Index kMostValidatedInFold = 2000;

// Ψ for some of the observations, factored.
class SiteSystem final : private SolveSources {
 public:
  SiteSystem(const LikelihoodSetting& setting, const Trial& trial, const Points& points,
             const Indices& rows)
      : setting_(setting), points_(points), kernel_(trial.kernel) {
    const FitData& data = setting.data;
    const Index terms = data.terms();
    const SolveProblem problem = {&points, &kernel_, data.scale(rows),
                                  Noise::Diagonal(trial.noise * data.noise_shape(rows))};
    const SolveOptions options = {
        .method = setting.method, .tolerance = setting.tolerance, .log_determinant = true};
    Matrix b(points.size(), terms + 1);
    b.leftCols(terms) = data.drift(rows, Eigen::all);
    b.col(terms) = data.values(rows);
    scale_ = problem.scale;
    plan_ = PlanSolve(problem, points.size(), b.cols(), options);
    const SolveResult solved = hcov::Solve(problem, plan_, b, options, *this, setting.context);

    Matrix gram = b.transpose() * solved.x;
    gram = (0.5 * (gram + gram.transpose())).eval();
    evaluation_ = Restrict(*solved.log_determinant, gram);
    solved_drift_ = solved.x.leftCols(terms);
    if (terms > 0) drift_factor_ = IndefiniteFactor(gram.topLeftCorner(terms, terms));
    coefficients_ = gram.topRightCorner(terms, 1);
    drift_factor_.Solve(coefficients_);
    weights_ = solved.x.col(terms) - solved_drift_ * coefficients_.col(0);
    evaluation_.log_determinant_error = inverse_.log_determinant_error;
    // The quadratic form is off by the product of weights and residual, which are unrelated.
    evaluation_.quadratic_error = 2 * solved.residual * b.col(terms).norm() * weights_.norm() /
                                  std::sqrt(static_cast<double>(points.size()));
  }

  const Evaluation& evaluation() const { return evaluation_; }
  Method method() const { return plan_.method; }
  Vector coefficients() const { return coefficients_.col(0); }

  // Predicts these rows of the system, which are the given observations, from all its others.
  void HoldOutTogether(IndexSpan rows, IndexSpan observations, CrossValidation& validation) const {
    const Index count = std::ssize(rows);
    const Indices all(rows.begin(), rows.end());
    Matrix block(count, count);
    for (Index first = 0; first < count; first += kBlockColumns) {
      const IndexSpan part = rows.subspan(first, std::min(kBlockColumns, count - first));
      block.middleCols(first, std::ssize(part)) =
          inverse_.inverse->Solve(Units(part), setting_.context)(all, Eigen::all);
    }
    HoldOutWith(std::move(block), all, observations, validation);
  }

  void HoldOutEach(IndexSpan rows, CrossValidation& validation) const {
    const auto* symmetric = dynamic_cast<const SymmetricFactorization*>(inverse_.inverse.get());
    // With Ψ = W Wᵀ, half a solve gives the diagonal of the inverse.
    const bool halves = symmetric != nullptr && symmetric->is_definite();
    for (Index first = 0; first < std::ssize(rows); first += kBlockColumns) {
      const IndexSpan part = rows.subspan(first, std::min(kBlockColumns, std::ssize(rows) - first));
      const Matrix solved = halves ? symmetric->Forward(Units(part), setting_.context)
                                   : inverse_.inverse->Solve(Units(part), setting_.context);
      for (Index j = 0; j < solved.cols(); ++j) {
        const double diagonal = halves ? solved.col(j).squaredNorm() : solved(part[j], j);
        HoldOutWith(Matrix::Constant(1, 1, diagonal), {part[j]}, part.subspan(j, 1), validation);
      }
    }
  }

 private:
  Matrix Units(IndexSpan rows) const {
    Matrix units = Matrix::Zero(weights_.size(), std::ssize(rows));
    for (Index j = 0; j < units.cols(); ++j) units(rows[j], j) = 1;
    return units;
  }

  // `block` is that of Ψ⁻¹.
  void HoldOutWith(Matrix block, const Indices& rows, IndexSpan observations,
                   CrossValidation& validation) const {
    // The factor is only so accurate, and a pivot within its error may well be zero.
    const Vector zero = std::max(1e-9, 10 * inverse_.defect) * block.diagonal().cwiseAbs();
    const Matrix seen = solved_drift_(rows, Eigen::all);
    Matrix shares = seen.transpose();
    drift_factor_.Solve(shares);
    block -= seen.lazyProduct(shares);
    HoldOut(observations, std::move(block), weights_(rows), zero, validation, setting_.context);
  }

  Operator GetOperator(double tolerance) override {
    const Context& context = setting_.context;
    const OperatorShape shape = {plan_.method, points_.size(),
                                 static_cast<int>(points_.positions().cols()), tolerance};
    // Validation comes once the operator is gone.
    const auto size = static_cast<double>(points_.size());
    const double validated = std::min<double>(size, kMostValidatedInFold);
    const double validation = 32.0 * kBlockColumns * size + 8 * validated * validated;
    setting_.room.Need(std::max(EstimateOperatorBytes(shape, context.memory_limit), validation) +
                       InverseBytes(plan_.inverse, points_.size(), points_.dimension()));
    const CovarianceOptions options = {.method = plan_.method, .tolerance = tolerance};
    return {
        ScaleCovariance(BuildCovariance(points_, kernel_, options, context), 1, scale_, context),
        IsExact(plan_.method) ? 0 : tolerance};
  }

  CheckedInverse GetInverse(Inverse /*kind*/, double quality, double /*bytes*/,
                            const InverseBuilder& build) override {
    if (!inverse_.inverse || quality < quality_) {
      inverse_ = {};
      inverse_ = build(setting_.context);
      quality_ = quality;
    }
    return inverse_;
  }

  const LikelihoodSetting& setting_;
  const Points& points_;
  Kernel kernel_;
  Vector scale_;
  SolvePlan plan_;
  CheckedInverse inverse_;
  double quality_ = 0;
  Matrix solved_drift_;
  IndefiniteFactor drift_factor_;
  Matrix coefficients_;
  Vector weights_;
  Evaluation evaluation_;
};

class Factored final : public ExactLikelihood {
 public:
  explicit Factored(const LikelihoodSetting& setting) : setting_(setting), data_(setting.data) {}

  Evaluation Evaluate(const Trial& trial) override {
    system_.reset();
    trial_ = trial;
    system_ = std::make_unique<SiteSystem>(setting_, trial, data_.points, AllIndices(data_.size()));
    return system_->evaluation();
  }

  Evaluation Settle(const Trial& trial) override {
    const bool is_last = system_ && trial.noise == trial_->noise &&
                         trial.kernel.ToString() == trial_->kernel.ToString();
    return is_last ? system_->evaluation() : Evaluate(trial);
  }

  Method method() const override { return system_->method(); }
  Vector Coefficients() const override { return system_->coefficients(); }

  CrossValidation Validate(Index folds) override {
    const Index size = data_.size();
    const Index wanted = std::min(size, std::max(kValidationWork / size, kLeastValidated));
    CrossValidation validation = EmptyValidation(size, folds);
    if (validation.folds == size) {
      Indices sample = DealFolds(size, 1).front();
      sample.resize(wanted);
      system_->HoldOutEach(sample, validation);
      return validation;
    }
    // Small folds come from the whole system's factor; each large one needs its own.
    const Index share = std::min((wanted + folds - 1) / folds, kMostValidatedInFold);
    const bool small = size <= folds * (wanted == size ? share : kLeastValidated / 4);
    if (!small) system_.reset();
    Index done = 0;
    for (const Indices& fold : DealFolds(size, folds)) {
      if (!small) {
        ValidatePart(fold, std::min(share, std::ssize(fold)), validation);
      } else if (done < wanted) {
        system_->HoldOutTogether(fold, fold, validation);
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
      SiteSystem(setting, *trial_, points, rows)
          .HoldOutTogether(AllIndices(count), part, validation);
    } catch (const Error& error) {
      // Without this fold the drift is not determined, and it stays unvalidated.
      if (error.code() != ErrorCode::kNumerical) throw;
    }
  }

  LikelihoodSetting setting_;
  const FitData& data_;
  std::optional<Trial> trial_;
  std::unique_ptr<SiteSystem> system_;
};

}  // namespace

std::unique_ptr<ExactLikelihood> FactoredLikelihood(const LikelihoodSetting& setting) {
  return std::make_unique<Factored>(setting);
}

}  // namespace hcov

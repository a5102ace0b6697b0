#include "core/nonlinear/invert.h"

#include <algorithm>
#include <cmath>

#include "core/base/random.h"
#include "core/base/validate.h"
#include "core/model/site_unknowns.h"
#include "core/nonlinear/fit_draws.h"
#include "core/nonlinear/gauss_newton.h"
#include "core/posterior/at_sites.h"
#include "core/posterior/mean.h"
#include "core/posterior/targets/unknowns.h"

namespace hcov {
namespace {

// Each mode costs a run in every step, so a simulator's default is looser unless it has few.
constexpr double kSimulatorTolerance = 1e-2;
constexpr Index kFewUnknowns = 400;
constexpr Index kLeastDrawsForTotals = 200;

void CheckRequest(const Prior& model, const ForwardModel& forward, const Survey& survey,
                  const Data& data, const Wanted& wanted, const NonlinearOptions& options) {
  RequireIn("observations", data.observations.has_value(), "not given");
  Survey checked = survey;
  if (forward.run || forward.linear) {
    RequireIn("operator", std::holds_alternative<std::monostate>(survey.measurement),
              "given beside a forward model; give only one");
    SparseArray shape;
    shape.rows = data.observations->rows;
    shape.columns = model.size();
    RequireIn("observations", shape.rows > 0, "none; there must be at least one");
    checked.measurement = shape;
  } else if (!HasSites(survey.measurement)) {
    CheckLinearSurvey(survey, model);
  }
  CheckSurvey(checked, data, model);
  CheckColumn("start", options.start, model.size(), UnknownUnit(model));
  RequireIn("components", options.components >= 0, "{}; it must be positive, or 0 to choose",
            options.components);
  RequireIn("components", options.components == 0 || (forward.run && !forward.jacobian),
            "given with a Jacobian or a fixed H, which use the whole prior; leave it out");
  RequireIn("max_steps", options.max_steps >= 0, "{}; it must be positive", options.max_steps);
  RequireIn(
      "diagnostics",
      !wanted.has_diagnostics() && !(wanted.aggregates && wanted.aggregates->with_averaging_kernel),
      "asked for; they need a linear inversion with H as a matrix");
}

std::shared_ptr<const AggregateUncertainty> UncertaintyOf(const Matrix& totals,
                                                          bool with_covariance) {
  const Matrix centred = (totals.colwise() - totals.rowwise().mean()) /
                         std::sqrt(static_cast<double>(totals.cols() - 1));
  return Share(AggregateUncertainty{
      .variance = centred.rowwise().squaredNorm(),
      .prior_variance = {},
      .covariance = with_covariance ? Matrix(centred * centred.transpose()) : Matrix()});
}

// Adds the variance, the draws and the totals to an answer that has its mode.
class Uncertainty {
 public:
  Uncertainty(NonlinearProblem& problem, const Mode& mode, const Wanted& wanted,
              const NonlinearOptions& options, const AggregateParts* aggregates)
      : problem_(problem),
        z_(mode.point.z()),
        linear_(mode.linearization->AsMatrix()),
        wanted_(wanted),
        aggregates_(aggregates),
        totals_from_draws_(aggregates != nullptr && !problem.map.is_identity()),
        fits_draws_(options.optimize_draws.value_or(!problem.map.is_identity())) {}

  // Returns their error.
  double AddTo(NonlinearAnswer& result) {
    Wanted linearized = wanted_;
    linearized.draws = {};
    if (totals_from_draws_) linearized.aggregates.reset();
    Sequel sequel = nullptr;
    if (totals_from_draws_ || wanted_.draws.count > 0) {
      sequel = [&](Unknowns& system) { Draw(system, result); };
    }
    const Answer found = linear_.Condition(linearized, sequel);

    Answer& answer = result.latent;
    answer.variance = found.variance;
    answer.direct = found.direct;
    answer.signal_degrees_of_freedom = found.signal_degrees_of_freedom;
    if (totals_from_draws_) {
      RequireFiniteResult(result.aggregate_draws);
      result.sampling_error = std::sqrt(2 / static_cast<double>(drawn_ - 1));
      answer.aggregate_means = result.aggregate_draws.rowwise().mean();
      answer.aggregates =
          UncertaintyOf(result.aggregate_draws, wanted_.aggregates.value().with_covariance);
    } else if (aggregates_ != nullptr) {
      answer.aggregate_means = Multiply(aggregates_->matrix(), z_);
      answer.aggregates = found.aggregates;
    }
    if (unfitted_ > 0) {
      problem_.resources.Warn(fmt::format(
          "draws: {} of {} could not be fitted to the data, so they and any totals may spread too "
          "widely; the problem is far from linear over the width of its prior",
          unfitted_, drawn_));
    }
    return std::max(linear_.report().error_estimate, error_);
  }

 private:
  void Draw(Unknowns& system, NonlinearAnswer& result) {
    const Index kept = wanted_.draws.count;
    const Index width = std::min<Index>(problem_.BlockWidth(), 256);
    drawn_ = std::max(kept, totals_from_draws_ ? kLeastDrawsForTotals : 0);
    unfitted_ = 0;
    const Index totals = totals_from_draws_ ? aggregates_->matrix().rows() : 0;
    const Lease room = problem_.resources.Reserve(
        fmt::format("draws: {} of {} unknowns", drawn_, z_.size()),
        8 * static_cast<double>(z_.size() * (2 * kept + 5 * width) +
                                (40 * problem_.rows() + 2 * totals) * std::max(width, drawn_)));
    result.aggregate_draws.resize(totals, totals > 0 ? drawn_ : 0);

    // The draws that only totals need are made a block at a time, each with a seed of its own.
    Random seeds(wanted_.draws.seed);
    for (Index done = 0; done < drawn_;) {
      const Draws draws =
          done < kept ? wanted_.draws : Draws{std::min(width, drawn_ - done), seeds.Bits()};
      Samples samples = system.Draw(draws, z_);
      error_ = std::max({error_, samples.gain_error, samples.sampler_error});
      for (Index first = 0; first < draws.count; first += width) {
        problem_.resources.context().Report(
            "drawing", static_cast<double>(done + first) / static_cast<double>(drawn_));
        auto block = samples.values.middleCols(first, std::min(width, draws.count - first));
        if (fits_draws_) unfitted_ += FitDraws(problem_, linear_, system, block);
        if (totals == 0) continue;
        result.aggregate_draws.middleCols(done + first, block.cols()) =
            Multiply(aggregates_->matrix(), problem_.map.Field(block));
      }
      if (done < kept) result.latent.draws = std::move(samples.values);
      done += draws.count;
    }
  }

  NonlinearProblem& problem_;
  const Vector z_;
  MatrixLinearization& linear_;
  const Wanted& wanted_;
  const AggregateParts* aggregates_;
  const bool totals_from_draws_;
  const bool fits_draws_;
  Index drawn_ = 0;
  Index unfitted_ = 0;
  double error_ = 0;
};

// Empty if only rounding can be to blame.
std::string Shortfall(const NonlinearProblem& problem, const Mode& mode, Index components) {
  const double tolerance = problem.model.tolerance;
  const std::string reached =
      fmt::format("the estimated error is {:.1e}, and the tolerance {:g}", mode.error, tolerance);
  if (mode.outcome == Mode::Outcome::kOutOfSteps) {
    return fmt::format("max_steps: no convergence in {} steps; {}. Allow more", mode.jacobians,
                       reached);
  }
  if (mode.outcome == Mode::Outcome::kStalled) {
    return fmt::format(
        "forward: no convergence, since no step lowers the objective; {}. {}", reached,
        problem.has_fixed_h()
            ? "Rounding stops it"
            : "Check the Jacobian, and that the model is smooth and gives enough digits");
  }
  if (mode.error <= tolerance) return {};
  if (problem.needs_differences()) {
    return fmt::format(
        "components: {} modes leave out too much; {}. {}", mode.linearization->components(),
        reached,
        components > 0 ? "Give more, or leave the number out" : "Give more, or a Jacobian");
  }
  return fmt::format("tolerance: not met, since the linear steps are no more accurate; {}",
                     reached);
}

NonlinearAnswer Invert(Resources& resources, const Prior& model, const ForwardModel& forward,
                       const Survey& survey, const Data& data, const Wanted& wanted,
                       const NonlinearOptions& options) {
  CheckDraws(resources, model, wanted.draws);
  NonlinearProblem problem(resources, model, forward, survey, data, options);
  std::optional<AggregateParts> aggregates;
  if (wanted.aggregates) aggregates.emplace(resources, model, *wanted.aggregates, problem.rows());
  const bool wants_more = wanted.variance || wanted.draws.count > 0 || aggregates;
  const Linearizer linearize = problem.needs_differences()
                                   ? ByDifferences(problem, options.components)
                                   : ByJacobian(problem, wanted.solver, wants_more);
  const Mode mode = FindMode(problem, linearize, options);

  NonlinearAnswer result = {.history = mode.history,
                            .jacobians = mode.jacobians,
                            .components = mode.linearization->components(),
                            .converged = mode.outcome == Mode::Outcome::kConverged};
  const Indices& present = problem.observations.present();
  PosteriorMean& mean = result.latent.mean;
  mean = {.mean = mode.point.z(),
          .drift = mode.point.beta(),
          .error_estimate = mode.error,
          .rms_misfit = RootMeanSquare(Vector(problem.Residual(mode.predicted)(present))),
          .iterations = mode.iterations};
  if (const Index freedom = std::ssize(present) - mean.drift.size(); freedom > 0) {
    mean.reduced_chi_square = 2 * mode.history.back() / static_cast<double>(freedom);
  }
  result.latent.drift_names = problem.drift.names();
  result.latent.direct = mode.iterations == 0;

  double error = mode.error;
  if (wants_more) {
    Uncertainty uncertainty(problem, mode, wanted, options, aggregates ? &*aggregates : nullptr);
    error = std::max(error, uncertainty.AddTo(result));
  }
  if (!problem.map.is_identity()) {
    result.median = problem.map.Field(mean.mean);
    if (wanted.draws.count > 0) result.draws = problem.map.Field(result.latent.draws);
    RequireFiniteResult(result.draws);
  }
  result.forward_runs = problem.forward_runs();

  const std::string shortfall = Shortfall(problem, mode, options.components);
  if (!shortfall.empty()) resources.Warn(shortfall);
  const Report used = mode.linearization->report();
  resources.Conclude(
      used.method != Method::kAuto ? used.method : PriorParts(resources, model, 0).method(),
      used.bytes, error, shortfall.empty() ? model.tolerance : error);
  return result;
}

// Sites become unknowns, since it is the transformed field that they measure.
NonlinearAnswer InvertWithSites(Resources& resources, const Prior& model, const Survey& survey,
                                const Data& data, Wanted wanted, const NonlinearOptions& options) {
  RequireIn("start", !options.start, "given with sites, at which it has no values; leave it out");
  const SitesAsUnknowns extended(resources, model,
                                 {AsJoint(survey.measurement), survey.noise, survey.drift}, data);
  if (wanted.aggregates) {
    wanted.aggregates = AggregatesWithSites(resources, model, extended, *wanted.aggregates);
  }
  NonlinearOptions own = options;
  own.on_step = nullptr;
  NonlinearAnswer result = Invert(resources, Checked(extended.prior, model.tolerance), {},
                                  extended.survey, extended.data, wanted, own);
  DropSites(extended, result.latent);
  if (result.median.size() > 0) result.median = Vector(result.median(extended.kept));
  if (result.draws.size() > 0) result.draws = Matrix(result.draws(extended.kept, Eigen::all));
  return result;
}

}  // namespace

NonlinearAnswer InvertNonlinear(Resources& resources, const Prior& prior, const ForwardModel& model,
                                const Survey& survey, const Data& data, const Wanted& wanted,
                                const NonlinearOptions& options) {
  Prior checked = Checked(prior, kInferenceTolerance);
  if (model.run && !model.jacobian && checked.size() > kFewUnknowns) {
    checked = Checked(prior, kSimulatorTolerance);
  }
  CheckRequest(checked, model, survey, data, wanted, options);
  if (HasSites(survey.measurement)) {
    return InvertWithSites(resources, checked, survey, data, wanted, options);
  }
  return Invert(resources, checked, model, survey, data, wanted, options);
}

}  // namespace hcov

#include "core/fit/maximize.h"

#include <algorithm>
#include <cmath>
#include <exception>
#include <map>
#include <optional>
#include <ranges>

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/fit/estimates.h"
#include "core/fit/explore.h"
#include "core/fit/starts.h"
#include "core/fit/validation.h"
#include "core/kernel/evaluator.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// How much further a sketch's neighbours reach across an axis than along it.
constexpr double kLayering = 30;
// Gains of log-likelihood that are not worth a further step.
constexpr double kEnoughOnSketch = 0.02;
constexpr double kEnoughOnGuide = 0.002;
constexpr double kEnough = 1e-5;
constexpr double kSixDigits = 5e-6;
constexpr Index kSampledObservations = 800;

// A likelihood as a function of the coordinates, with the overall scale profiled out where it is
// free. It remembers every trial.
class Profile {
 public:
  Profile(Likelihood& likelihood, const Parameters& parameters, double degrees,
          std::function<void()> on_trial)
      : likelihood_(likelihood),
        parameters_(parameters),
        degrees_(degrees),
        on_trial_(std::move(on_trial)) {}
  Profile(const Profile&) = delete;
  Profile& operator=(const Profile&) = delete;

  Objective objective() {
    return {[this](const Vector& x) { return At(x) ? Value(*At(x)) : -HUGE_VAL; },
            [this](const Vector& x) { return At(x) ? At(x)->Error(Scale(*At(x))) : 0; }};
  }

  double Scale(const Evaluation& evaluation) const {
    return parameters_.profiled() ? evaluation.quadratic / degrees_ : 1;
  }
  double ScaleAt(const Vector& x) { return At(x) ? Scale(*At(x)) : std::nan(""); }
  double Value(const Evaluation& evaluation) const {
    return evaluation.Value(degrees_, Scale(evaluation));
  }

  double ValueOf(const Trial& trial) { return likelihood_.Evaluate(trial).Value(degrees_, 1); }

  // Earlier values no longer compare with later ones.
  void Forget() { known_.clear(); }
  [[noreturn]] void FailAsLastTrial() const { std::rethrow_exception(failure_); }

 private:
  const std::optional<Evaluation>& At(const Vector& x) {
    const auto [entry, is_new] = known_.try_emplace(std::vector<double>(x.begin(), x.end()));
    if (!is_new) return entry->second;
    on_trial_();
    try {
      RequireIn("observations", x.allFinite(),
                "the likelihood overflows; rescale them, or the kernel");
      entry->second = likelihood_.Evaluate(parameters_.TrialOf(parameters_.Values(x)));
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical) throw;
      failure_ = std::current_exception();
    }
    return entry->second;
  }

  Likelihood& likelihood_;
  const Parameters& parameters_;
  double degrees_;
  std::function<void()> on_trial_;
  std::map<std::vector<double>, std::optional<Evaluation>> known_;
  std::exception_ptr failure_;
};

class Fitter {
 public:
  Fitter(const Resources& resources, const FitProblem& problem, const FitOptions& options)
      : problem_(problem),
        options_(options),
        context_(resources.context()),
        quiet_(context_.Quiet()),
        reserve_{resources, fmt::format("observations: a fit to {} of them",
                                        (!problem.observations.array().isNaN()).count())},
        room_(reserve_(BaseBytes(problem))),
        data_(problem),
        parameters_(problem, options, data_, warnings_) {
    CheckFolds(options.folds, data_.size());
  }

  FitResult Run() {
    const bool at_sites = !data_.measurement && data_.full_noise_shape.size() == 0;
    dense_ = !at_sites || problem_.method == Method::kDense ||
             (problem_.method == Method::kAuto && data_.size() <= kMostForDenseFit);
    // The search needs this much accuracy, whatever is asked of the result.
    const double tolerance =
        std::min({problem_.tolerance, 1e-5, 0.5 / static_cast<double>(data_.size())});
    const LikelihoodSetting setting = {data_, problem_.method, tolerance, reserve_, quiet_};
    exact_ = dense_ ? DenseLikelihood(setting) : FactoredLikelihood(setting);
    Profile exact = ProfileOf(*exact_);
    if (parameters_.size() == 0) return Conclude({.x = Vector()}, exact, exact);
    if (!at_sites || (dense_ && data_.size() <= kMostForDenseSearch)) {
      return Conclude(FitDirectly(exact), exact, exact);
    }

    const Summit rough = FitSketch();
    Begin("refining", 0.3, 0.2);
    const auto vecchia = VecchiaLikelihood(data_, FrameAt(rough.x), /*sketch=*/false, quiet_);
    Profile guide = ProfileOf(*vecchia);
    Summit summit = Climb(guide.objective(), box(), Regular(rough, guide), kEnoughOnGuide);

    Begin("maximizing", 0.5, 0.4);
    const bool affordable = dense_ && data_.size() <= kMostForDenseCurvature;
    const Vector guess = summit.x;
    summit = Regular(std::move(summit), exact);
    if (affordable || summit.x != guess || summit.blocked) {
      summit = Climb(exact.objective(), box(), std::move(summit), kEnoughOnGuide);
      return Conclude(std::move(summit), exact, exact);
    }
    return Conclude(Correct(exact.objective(), guide.objective(), box(), std::move(summit)), guide,
                    exact);
  }

 private:
  // The copies in FitData, and the neighbourhoods.
  static double BaseBytes(const FitProblem& problem) {
    const auto columns = static_cast<double>(problem.drift.terms() + problem.points.dimension());
    return (200 + 48 * columns) * static_cast<double>(problem.observations.size()) +
           static_cast<double>(problem.points.bytes() + 2 * BytesOf(problem.noise.full())) +
           (problem.measurement != nullptr
                ? 2 * static_cast<double>(SparseBytes(*problem.measurement))
                : 0);
  }

  Box box() const { return parameters_.box(); }
  Trial TrialAt(const Vector& x, double scale = 1) const {
    return parameters_.TrialOf(parameters_.Values(x, scale));
  }

  void Begin(std::string_view stage, double from, double share) {
    stage_ = {stage, from, share, evaluations_};
  }

  // The number of trials is not known beforehand, so progress only approaches the stage's end.
  void Count() {
    const double done = evaluations_++ - stage_.first;
    const auto usual = static_cast<double>(20 * (parameters_.size() + 1));
    context_.Report(stage_.name, stage_.from + stage_.share * done / (done + usual));
  }

  Profile ProfileOf(Likelihood& likelihood) {
    return {likelihood, parameters_, data_.degrees(), [this] { Count(); }};
  }

  // Where the kernel at a point is about isotropic.
  Matrix FrameAt(const Vector& x) const {
    return KernelEvaluator(TrialAt(x).kernel, data_.points).ToFrame(data_.points.positions());
  }

  // A sketch sees only the correlation among its neighbours. So where lengths differ by axis, one
  // takes them in a cube, whatever the units, and others in layers across each axis.
  std::vector<Matrix> SketchFrames() const {
    const auto is_per_axis = [&](const Parameter& p) {
      return p.kind == Parameter::Kind::kLength &&
             parameters_.form().terms[p.term].length.size() > 1;
    };
    if (std::ranges::none_of(parameters_.list(), is_per_axis)) {
      return {FrameAt(parameters_.Written())};
    }
    Matrix cube =
        data_.points.positions().rowwise() - data_.points.positions().colwise().minCoeff();
    cube.array().rowwise() /= cube.colwise().maxCoeff().array().max(1e-300).eval();
    std::vector<Matrix> frames = {cube};
    for (Index a = 0; a < cube.cols(); ++a) frames.emplace_back(cube).col(a) *= kLayering;
    return frames;
  }

  // A Vecchia likelihood that lives as long as its objective.
  Objective VecchiaObjective(const Matrix& frame, bool sketch) {
    const std::shared_ptr<Likelihood> likelihood = VecchiaLikelihood(data_, frame, sketch, quiet_);
    const std::shared_ptr<Profile> profile(new Profile(ProfileOf(*likelihood)));
    return {[likelihood, profile](const Vector& x) { return profile->objective()(x); },
            profile->objective().error};
  }

  Summit FitSketch() {
    Begin("searching", 0, 0.3);
    const std::vector<Matrix> frames = SketchFrames();
    const auto first = VecchiaLikelihood(data_, frames[0], /*sketch=*/true, quiet_);
    Profile profile = ProfileOf(*first);
    const std::vector<Vector> summits = Explore(parameters_, profile.objective());
    if (summits.empty()) profile.FailAsLastTrial();

    std::vector<Vector> rivals = {summits[0]};
    for (const Matrix& frame : frames | std::views::drop(1)) {
      const auto found = ExploreAround(parameters_, VecchiaObjective(frame, true), summits[0]);
      if (!found.empty()) rivals.push_back(found[0]);
    }
    // A sketch's values are off by about a hundredth for each site.
    const double least = profile.objective()(summits[0]) - 5 - 0.01 * data_.degrees();
    for (const Vector& x : summits | std::views::drop(1)) {
      if (profile.objective()(x) > least) rivals.push_back(x);
    }
    const Vector x = parameters_.Adopt(ChooseBest(
        parameters_, rivals, [&](const Vector& at) { return VecchiaObjective(FrameAt(at), false); },
        data_.size() <= kMostForPolish));
    const auto sketch = VecchiaLikelihood(data_, FrameAt(x), /*sketch=*/true, quiet_);
    Profile near = ProfileOf(*sketch);
    return Climb(near.objective(), box(), Regular({.x = x}, near), kEnoughOnSketch);
  }

  // The summits that a sample of the observations shows, in the order of all. None if it is too
  // poor for a fit.
  std::vector<Vector> ExploreSample(Profile& exact) {
    FitProblem few = problem_;
    few.observations.setConstant(std::nan(""));
    Random random(13);
    for (const Index i : SpreadSample(data_.size(), kSampledObservations, random)) {
      few.observations[data_.present[i]] = problem_.observations[data_.present[i]];
    }
    std::vector<Vector> summits;
    try {
      const FitData data(few);
      const auto likelihood = DenseLikelihood({data, few.method, 1e-5, reserve_, quiet_});
      Profile profile(*likelihood, parameters_, data.degrees(), [&] { Count(); });
      summits = Explore(parameters_, profile.objective());
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kInvalidArgument) throw;
    }
    std::erase_if(summits, [&](const Vector& x) { return !std::isfinite(exact.objective()(x)); });
    std::ranges::stable_sort(summits, std::greater<>(), exact.objective().value);
    return summits;
  }

  Summit FitDirectly(Profile& exact) {
    Begin("searching", 0, 0.9);
    std::vector<Vector> summits;
    if (data_.size() > kMostForWholeSearch && data_.full_noise_shape.size() == 0) {
      summits = ExploreSample(exact);
    }
    if (summits.empty()) summits = Explore(parameters_, exact.objective());
    if (summits.empty()) exact.FailAsLastTrial();
    const Vector x = parameters_.Adopt(summits[0]);
    exact.Forget();
    // The accuracy that an operator needs is known only near the end.
    exact_->Settle(TrialAt(Regular({.x = x}, exact).x));
    exact.Forget();
    return Climb(exact.objective(), box(), Regular({.x = x}, exact), kEnough);
  }

  // A neighbourhood can be regular where a larger one, or the whole, is singular.
  Summit Regular(Summit summit, Profile& profile) const {
    for (int step = 0; !std::isfinite(profile.objective()(summit.x)); ++step) {
      if (step == kMostRetreats) profile.FailAsLastTrial();
      summit = {.x = Retreat(parameters_, summit.x)};
    }
    return summit;
  }

  // `cheap` gives the curvature. It is the exact likelihood, or its guide.
  FitResult Conclude(Summit summit, Profile& cheap, Profile& exact) {
    Begin("checking", 0.9, 0.05);
    if (!summit.blocked) MeasureInformation(cheap.objective(), box(), summit);
    WarnIfUnfinished(summit, warnings_);
    const double scale = exact.ScaleAt(summit.x);
    if (std::isnan(scale)) exact.FailAsLastTrial();
    const auto scale_at = [&](const Vector& x) {
      return parameters_.profiled() ? cheap.ScaleAt(x) : 1;
    };
    Estimates estimates =
        Summarize(parameters_, summit,
                  {scale, scale_at, parameters_.profiled() ? 2 / data_.degrees() : 0}, warnings_);
    const Trial printed = parameters_.TrialOf(estimates.values);

    // The last compressed factor is too costly to repeat for the rounding of the parameters, whose
    // effect the guide can tell.
    const bool reuse = !dense_ && &cheap != &exact && data_.size() > kMostForDenseFit;
    const Evaluation evaluation = exact_->Settle(reuse ? TrialAt(summit.x) : printed);
    const double factor = reuse ? scale : 1;
    const double rounding =
        reuse ? cheap.ValueOf(printed) - cheap.ValueOf(TrialAt(summit.x, scale)) : 0;
    // The two differ in slope by about 1 per standard error, which is 1 / √n or more.
    const auto size = static_cast<double>(data_.size());
    const double rounding_error = reuse ? std::abs(rounding) + kSixDigits * std::sqrt(size) : 0;
    const Vector coefficients =
        data_.BasisCoefficients(exact_->solved().solution.coefficients.col(0));
    FitResult result = {.kernel = printed.kernel,
                        .noise = printed.noise,
                        .log_likelihood = evaluation.Value(data_.degrees(), factor) + rounding,
                        .error_estimate = (evaluation.Error(factor) + rounding_error) / size,
                        .parameters = std::move(estimates.parameters),
                        .drift = problem_.drift.to_user().lazyProduct(coefficients),
                        .drift_names = problem_.drift.names(),
                        .evaluations = evaluations_,
                        .method = exact_->solved().method};
    context_.Report("validating", 0.95);
    result.validation = Completed(exact_->Validate(options_.folds), data_.present,
                                  problem_.observations.size(), factor);
    for (const Kernel& product : printed.products)
      result.prior_terms.push_back({product.ToString()});
    result.warnings = std::move(warnings_);
    return result;
  }

  struct Stage {
    std::string_view name = "evaluating";
    double from = 0;
    double share = 0;
    int first = 0;
  };

  const FitProblem& problem_;
  const FitOptions& options_;
  const Context& context_;
  Context quiet_;  // A trial's own stages would only flicker.
  Reserver reserve_;
  Lease room_;
  FitData data_;
  std::vector<std::string> warnings_;
  Parameters parameters_;
  std::unique_ptr<ExactLikelihood> exact_;
  bool dense_ = true;
  Stage stage_;
  int evaluations_ = 0;
};

}  // namespace

FitResult Maximize(const Resources& resources, const FitProblem& problem,
                   const FitOptions& options) {
  return Fitter(resources, problem, options).Run();
}

}  // namespace hcov

#include "core/posterior/targets/factored.h"

#include "core/plan/routes.h"
#include "core/posterior/serialize.h"
#include "core/posterior/system/dense_system.h"

namespace hcov {
namespace {

// Every decade meets this operator tolerance.
constexpr double kLoosest = 1;

void SaveSigned(const Posterior& posterior, Writer& writer) {
  WriteSignature(posterior.projection().prior(), writer);
  SavePosterior(posterior, writer);
}

void SaveVariance(const PosteriorVariance& variance, Writer& writer) {
  writer.WriteMatrix(variance.variance);
  writer.Write(variance.error_estimate);
  writer.Write(variance.error_of_prior);
}

std::shared_ptr<const PosteriorVariance> LoadVariance(Reader& reader) {
  return Share(
      PosteriorVariance{reader.ReadMatrix<Vector>(), reader.Read<double>(), reader.Read<double>()});
}

}  // namespace

// A miss costs all the shared work, so it begins tighter than one server would.
double SharedDecade(const PriorParts& prior, const SurveyParts& survey) {
  return prior.Decades(survey.GuessTolerance(prior) / 10).front();
}

Factored::Factored(const PriorParts& prior, const SurveyParts& survey, const Indices& present,
                   const SharedWork* shared)
    : Unknowns(prior, survey, present),
      shared_(shared),
      projections_(prior, survey,
                   shared != nullptr ? std::optional(shared->signal_covariance) : std::nullopt),
      key_(MakeKey("inversion", projections_.key(), survey.KeyWith(present))) {}

Refinement Factored::Plan() const {
  if (shared_ != nullptr) return OfOperator(tolerance(), tolerance(), /*exact_format=*/true);
  const auto decade = projections_.TightestAtHand("posterior", key_, kLoosest);
  return OfOperator(tolerance(),
                    decade && !prior_.is_exact() ? *decade : survey_.GuessTolerance(prior_),
                    prior_.is_exact());
}

Attempt Factored::Prepare(double operator_tolerance) {
  posterior_ = {};
  if (shared_ != nullptr) {
    decade_ = SharedDecade(prior_, survey_);
  } else {
    const auto at_hand = projections_.TightestAtHand("posterior", key_, operator_tolerance);
    decade_ = at_hand ? *at_hand : projections_.ChooseDecade(operator_tolerance);
  }
  posterior_ = GetPosterior();
  const double accuracy = posterior_->projection().prior().accuracy().relative;
  return {accuracy, decade_, accuracy};
}

Cached<Posterior> Factored::GetPosterior() const {
  projections_.MarkUsed(decade_);
  const Key key = MakeKey("posterior", key_, decade_);
  return resources_.Get<Posterior>(key, projections_.Describe("posterior", decade_), [&] {
    // These come first so that bad input is refused before the costly part.
    const Cached<Noise> noise = survey_.GetNoise();
    Drift drift = survey_.MakeDrift();
    if (shared_ == nullptr && !HasRoomForProjection(survey_.rows(), size(), resources_)) {
      return FactorInPlace(*noise.value, std::move(drift));
    }
    const Cached<Projection> projection = projections_.Get(decade_);
    const auto build = [&] {
      return std::make_shared<const Posterior>(projection.value, *noise.value, std::move(drift),
                                               present_, resources_.context());
    };
    const auto load = [&](Reader& reader) {
      return MatchesSignature(projection->prior(), reader)
                 ? LoadPosterior(reader, projection.value, *noise.value, drift, present_,
                                 resources_.context())
                 : nullptr;
    };
    const double bytes = SystemBytes(survey_.rows() + drift.terms(), size() / 3) +
                         prior_.ProjectingBytes(projection->prior(), 2);
    return Hold(
        resources_.LoadOrBuild<Posterior>(key, {Describe(), bytes, bytes, build, load, SaveSigned}),
        projection.total_bytes() + noise.inherited_bytes);
  });
}

// H Q Hᵀ is neither kept nor saved, so other noise or other missing rows form it again.
Cached<Posterior> Factored::FactorInPlace(const Noise& noise, Drift drift) const {
  const Cached<MeasurementMatrix> h = survey_.GetMeasurement();
  const Cached<Covariance> q = prior_.GetCovariance(decade_);
  const Lease room = resources_.Reserve(Describe(), projections_.BuildBytes(*q.value, *h.value));
  resources_.NoteBuild();
  const auto projection = std::make_shared<Projection>(q.value, h.value, resources_.context());
  return Hold(
      std::make_shared<const Posterior>(projection, noise, std::move(drift), present_,
                                        resources_.context(), projection->TakeSignalCovariance()),
      q.total_bytes() + h.total_bytes());
}

PosteriorMean Factored::SolveMean(ConstVectorRef observations, ConstVectorRef prior_mean,
                                  double tolerance) const {
  return posterior_->Mean(observations, prior_mean, resources_.context(), tolerance);
}

Corrections Factored::Correct(ConstMatrixRef innovations, double tolerance,
                              const Context& context) const {
  return posterior_->Correct(innovations, tolerance, context);
}

SolvedSystem Factored::System(bool with_determinant) const {
  const auto solve = [this](ConstMatrixRef y, double /*residual*/) {
    DataSystem::Solution solution =
        posterior_->system().Solve(Matrix(y(present_, Eigen::all)), 0, resources_.context());
    Matrix weights = Matrix::Zero(y.rows(), y.cols());
    weights(present_, Eigen::all) = solution.weights;
    solution.weights = std::move(weights);
    return solution;
  };
  const Projection& projection = posterior_->projection();
  SolvedSystem system = {projection.prior(),
                         projection.measurement(),
                         posterior_->noise(),
                         posterior_->drift(),
                         present_,
                         solve};
  if (with_determinant) {
    posterior_->RequireDefinite();
    system.log_determinant = posterior_->system().LogDeterminant().value;
  }
  return system;
}

double Factored::VarianceBytes() const {
  const MeasurementMatrix& h = posterior_->projection().measurement();
  return MixBytes(h.rows(), resources_.context().memory_limit) + SystemBytes(0, size()) / 2 +
         (h.sparse() != nullptr ? static_cast<double>(h.bytes()) : 0) +
         prior_.ProjectingBytes(posterior_->projection().prior(), h.rows(), h.dense() != nullptr);
}

// A variance of any decade serves if it meets the tolerance.
Cached<PosteriorVariance> Factored::Variance() {
  if (shared_ != nullptr && shared_->explained) {
    const Lease room = resources_.Reserve(Describe(), VarianceBytes());
    return Hold(Share(posterior_->VarianceFrom(shared_->explained->AsVector(), tolerance(),
                                               resources_.context())));
  }
  for (const auto place : {Resources::Place::kMemory, Resources::Place::kDisk}) {
    for (const double other : prior_.Decades(kLoosest)) {
      if (!resources_.Has(MakeKey("variance", key_, other), place)) continue;
      auto cached = GetVariance(other, /*may_build=*/false);
      if (cached && cached->error_estimate <= tolerance()) return cached;
    }
  }
  return GetVariance(decade_, /*may_build=*/true);
}

Cached<PosteriorVariance> Factored::GetVariance(double decade, bool may_build) const {
  const Key key = MakeKey("variance", key_, decade);
  Recipe<PosteriorVariance> recipe = {.what = Describe(),
                                      .build_bytes = VarianceBytes(),
                                      .load = LoadVariance,
                                      .save = SaveVariance};
  if (may_build) {
    recipe.build = [&] { return Share(posterior_->Variance(resources_.context(), tolerance())); };
  }
  return resources_.Get<PosteriorVariance>(key, projections_.Describe("variance", decade), [&] {
    return Hold(resources_.LoadOrBuild(key, recipe));
  });
}

Vector Factored::Explained(Index part, Index parts) const {
  const Lease room = resources_.Reserve(Describe(), VarianceBytes());
  return posterior_->Explained(part, parts, resources_.context());
}

Cached<AggregateUncertainty> Factored::Uncertainty(const AggregateParts& aggregates) {
  const auto gains = [&](ConstMatrixRef cross, ConstMatrixRef drift, ConstVectorRef /*prior*/) {
    return posterior_->GainsOfAggregates(cross, drift, resources_.context());
  };
  const auto compute = [&] {
    const Projection& projection = posterior_->projection();
    const SparseMatrix& a = aggregates.matrix();
    return aggregates.Compute(prior_, projection.prior(), projection.measurement(), a,
                              Multiply(a, posterior_->drift().basis()).transpose(),
                              /*iterates=*/false, [&](const AggregateProblem& problem) {
                                return ComputeAggregateUncertainty(problem, gains,
                                                                   resources_.context());
                              });
  };
  return aggregates.GetUncertainty(MakeKey("direct", key_, decade_),
                                   projections_.Describe("", decade_), compute);
}

std::optional<double> Factored::SignalDegreesOfFreedom() {
  return resources_.Remember(MakeKey("signal degrees of freedom", key_, decade_), [&] {
    const Lease room =
        resources_.Reserve(Describe(), MixBytes(survey_.rows(), resources_.context().memory_limit));
    return posterior_->SignalDegreesOfFreedom(resources_.context());
  });
}

Targets::Summary Factored::Summarize() const {
  return {prior_.method(), posterior_.total_bytes(), true, posterior_->drift().names()};
}

std::unique_ptr<Targets> FactoredUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                          const Indices& present, const SharedWork* shared) {
  return std::make_unique<Factored>(prior, survey, present, shared);
}

}  // namespace hcov

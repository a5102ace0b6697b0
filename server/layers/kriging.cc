#include "server/layers/kriging.h"

#include <fmt/format.h>

#include <algorithm>

#include "core/base/validate.h"
#include "core/inference/kriging/kriging.h"
#include "core/inference/kriging/shared_drift.h"
#include "core/inference/polynomials.h"
#include "core/kernel/same_place.h"
#include "core/operator/build.h"
#include "core/solver/inverse.h"
#include "proto/wire.h"
#include "server/layers/kriging_joint.h"
#include "server/layers/kriging_sites.h"
#include "server/layers/noise.h"
#include "server/layers/solve_sources.h"

namespace hcov::server {
namespace {

std::string DescribeKriging(const ModelInput& model, const KrigingInput& input) {
  return fmt::format("sites: {} for {} targets", input.sites.points.rows, model.size());
}

double WorkspaceBytes(const Job& job, const ModelInput& model, const KrigingInput& input) {
  const DriftInput& drift = input.drift;
  const Index terms = drift.table ? drift.table->columns
                                  : PolynomialTerms(input.sites.points.columns, drift.degree);
  return Kriging::WorkspaceBytes(model.size(), input.sites.points.rows, terms,
                                 input.extras.variance, job.context().memory_limit) +
         (input.noise.array ? 3 * input.noise.array->bytes() : 0);
}

// No operator is built on the targets, and choosing a format would look at every one.
ModelInput WithoutChoiceOfFormat(ModelInput model) {
  model.method = Method::kDense;
  return model;
}

// `rows` numbers the sites as the user does.
void CheckSitesDiffer(const KrigingProblem& problem, const Indices& rows) {
  const KernelSystem system = SystemOf(problem.sites);
  std::vector<std::string> groups;
  for (Indices group : NoiseFreeRepeats(system)) {
    for (Index& site : group) site = rows[site] + 1;
    groups.push_back(fmt::format("{}", fmt::join(group, ", ")));
  }
  if (!groups.empty()) {
    const std::string others = groups.size() > 1
                                   ? fmt::format(" The same holds for rows {}",
                                                 fmt::join(groups.begin() + 1, groups.end(), "; "))
                                   : "";
    Fail(ErrorCode::kInvalidArgument,
         "sites: rows {} coincide and have no noise, so the system is singular; average them, or "
         "give them a noise variance{}{}",
         groups.front(), others.empty() ? "" : ".", others);
  }
}

// Only the saddle system can take a site that measures the drift alone, exactly.
void CheckSitesVary(const KrigingProblem& problem, const Indices& rows) {
  const Vector noise = problem.sites.noise.Variances(problem.site_count());
  for (Index site = 0; site < noise.size(); ++site) {
    Require(noise[site] > 0 || problem.SiteScale(site) > 0,
            "sites: row {} has a scale of 0 and no noise, so the system is singular; remove it, or "
            "give it a noise variance",
            rows[site] + 1);
  }
}

// A prior draw on the targets and the sites together is conditioned as in an inversion whose H
// picks the sites.
Samples DrawConditionally(Job& job, const ModelInput& model, const ObservedSites& sites,
                          const KrigingProblem& problem, Kriging& kriging, const DrawsInput& draws,
                          const Vector& mean) {
  const Index count = problem.site_count();
  OwnArrays arrays;
  const ModelInput joint = JointModel(model, problem, AllIndices(model.size()), arrays);
  const Indices numbers = AllIndices(joint.size() + 1);
  const Vector ones = Vector::Ones(count);
  const SparsePiece rows = {{wire::AsBytes(numbers.data(), count + 1)},
                            {wire::AsBytes(numbers.data() + model.size(), count)},
                            {wire::AsBytes(ones.data(), count)}};
  const MatrixInput selection = {SparseInput{"sites", count, joint.size(), {rows}}, count,
                                 joint.size()};
  const SurveyInput survey = {selection, count, sites.noise(), {}};
  const PriorLayers prior(job, joint, 0);
  Samples samples = ComputeConditionalSamples(job, joint, SurveyLayers(job, prior, survey), draws,
                                              Stack(mean, Vector::Zero(count)),
                                              std::bind_front(&Kriging::Correct, &kriging));
  const auto room = job.Reserve(fmt::format("draws: {} of {} targets", draws.count, model.size()),
                                2 * static_cast<double>(BytesOf(samples.values)));
  samples.values = samples.values.topRows(model.size()).eval();
  return samples;
}

// The cache entries of one kriging. Those of the sites are the entries of a solve.
class KrigingLayers {
 public:
  /// `aggregates` is null unless asked for.
  KrigingLayers(Job& job, const ModelInput& model, const KrigingInput& input,
                const AggregateLayers* aggregates)
      : job_(job),
        input_(input),
        aggregates_(aggregates),
        sites_(job, model, input),
        model_(model),
        target_model_(WithoutChoiceOfFormat(model)),
        targets_(job, target_model_, 0),
        prior_(job, sites_.model(), 0),
        site_points_(Either(MergeSamePlaces(*prior_.GetPoints().value, kernel()), prior_)),
        target_points_(
            Either(MoveToSamePlaces(*targets_.GetPoints().value, *site_points_.value, kernel()),
                   targets_)),
        sources_(job, prior_, sites_.noise()),
        problem_{.sites = {site_points_.value.get(), &model.field()->kernel, prior_.Scale(),
                           ToNoise(sites_.noise())},
                 .targets = target_points_.value.get(),
                 .target_scale = targets_.Scale(),
                 .drift = MakeDrift()},
        options_{.method = model.method,
                 .solver = input.extras.variance ? Solver::kDirect : input.data.solver,
                 .tolerance = model.tolerance} {
    if (model.scale) CheckScale(problem_.target_scale, model.size());
  }

  Inversion Compute() {
    const ModelInput& model = model_;
    Vector storage;
    const auto prior_mean = PriorMeanOf(input_.data.prior_mean, model.size(), storage);
    RequireFinite("prior_mean", prior_mean);
    if (input_.extras.any()) CheckVarianceIsDefined(problem_);
    const bool saddle = PrefersSaddle(problem_, options_);
    SolvePlan plan = Plan(saddle);
    prior_.SetMethod(plan.method);

    Inversion answer = {
        .mean = {}, .drift_names = problem_.drift.names, .variance = {}, .samples = {}};
    const Key turn = MakeKey("kriging", sources_.system(), MethodName(model.method),
                             static_cast<int>(options_.solver), model.tolerance);
    std::optional<Kriging> kriging;
    job_.RunInTurn(turn, [&] {
      const bool cached = options_.solver == Solver::kAuto && sources_.UseCachedFactorization(plan);
      answer.direct = plan.direct || cached;
      KrigingSources sources = {sources_};
      if (saddle) sources.get_saddle = std::bind_front(&KrigingLayers::GetSaddle, this);
      kriging.emplace(problem_, plan, model.tolerance, std::move(sources));
      if (input_.extras.variance) answer.variance = GetVariance(*kriging);
      answer.mean = kriging->Mean(sites_.innovation(), prior_mean, model.tolerance, job_.context());
      if (aggregates_ != nullptr) AddAggregates(*kriging, prior_mean, answer);
    });
    if (answer.direct) answer.mean.iterations = 0;
    if (input_.extras.draws.count > 0) {
      answer.samples = DrawConditionally(job_, model, sites_, problem_, *kriging,
                                         input_.extras.draws, answer.mean.mean);
    }
    job_.Conclude(plan.method,
                  sources_.bytes() + saddle_bytes_ + answer.variance.bytes + answer.samples.bytes +
                      answer.aggregates.uncertainty.bytes,
                  std::max({answer.mean.error_estimate,
                            answer.variance ? answer.variance->ErrorAt(model.tolerance) : 0,
                            answer.aggregates.Error(answer.mean.error_estimate),
                            answer.samples.gain_error, answer.samples.sampler_error}),
                  model.tolerance);
    return answer;
  }

 private:
  const Kernel& kernel() const { return model_.field()->kernel; }

  static Cached<Points> Either(std::optional<Points> moved, const PriorLayers& own) {
    return moved ? MakeCached(std::move(*moved)) : own.GetPoints();
  }

  SharedDrift MakeDrift() const {
    if (!input_.drift.table) {
      return PolynomialDrift(*site_points_.value, *target_points_.value, input_.drift.degree);
    }
    Matrix storage;
    return TableDrift(sites_.RowsOf(*input_.sites.drift), input_.drift.table->AsMatrix(storage));
  }

  SolvePlan Plan(bool saddle) {
    job_.Derive<bool>(MakeKey("sites differ", sources_.system()), [&] {
      CheckSitesDiffer(problem_, sites_.rows());
      return MakeCached(true);
    });
    if (saddle) return {};
    CheckSitesVary(problem_, sites_.rows());
    return sources_.GetPlan(
        problem_.sites,
        1 + input_.extras.draws.count + (aggregates_ != nullptr ? aggregates_->matrix().rows() : 0),
        options_);
  }

  Key SiteDriftKey() const {
    const Matrix& basis = problem_.drift.at_sites;
    return MakeKey("site drift", sources_.system(), wire::AsBytes(basis.data(), basis.size()));
  }

  std::shared_ptr<const SaddleSystem> GetSaddle(
      const std::function<SaddleSystem(const Context&)>& factor) {
    const Index size = problem_.site_count();
    const Recipe<SaddleSystem> recipe = {
        .what = fmt::format("sites: {} to solve by dense factorization", size),
        .build_bytes = 1.5 * InverseBytes(Inverse::kDense, size, 0),
        .build = [&] { return MakeCached(factor(job_.context())).value; },
        .load =
            [&](Reader& from) {
              return std::make_shared<const SaddleSystem>(from, size, problem_.drift.terms());
            },
        .save = [](const SaddleSystem& system, Writer& to) { system.Save(to); }};
    const Key key = MakeKey("saddle", SiteDriftKey());
    const Cached<SaddleSystem> entry = job_.Get<SaddleSystem>(
        key, prior_.Describe("inverse", "dense factorization with a drift", 0), [&] {
          const auto system = job_.LoadOrBuild(key, recipe);
          return Cached<SaddleSystem>{system, system->bytes()};
        });
    saddle_bytes_ = entry.bytes;
    return entry.value;
  }

  // Names all but the data.
  Key VarianceKey() const {
    const DriftInput& drift = input_.drift;
    return MakeKey("kriging variance", SiteDriftKey(), targets_.matrix_key(), drift.degree,
                   drift.table ? KeyOf(*drift.table, job_) : "",
                   drift.table ? KeyOf(*input_.sites.drift, job_) : "", MethodName(options_.method),
                   options_.tolerance);
  }

  void AddAggregates(Kriging& kriging, ConstVectorRef prior_mean, Inversion& answer) {
    const std::string detail = fmt::format("{} sites", problem_.site_count());
    const auto uncertainty = aggregates_->GetUncertainty(
        VarianceKey(), prior_.Describe("", detail, model_.tolerance),
        [&] { return KrigeAggregates(job_, model_, problem_, kriging, *aggregates_); });
    const double within =
        aggregates_->Estimate(answer.mean.mean, uncertainty).FieldTolerance(model_.tolerance);
    if (within < std::min(answer.mean.error_estimate, model_.tolerance)) {
      answer.mean = kriging.Mean(sites_.innovation(), prior_mean, within, job_.context());
    }
    answer.aggregates = aggregates_->Estimate(answer.mean.mean, uncertainty);
  }

  // It is kept in memory only, since targets seldom last.
  Cached<PosteriorVariance> GetVariance(Kriging& kriging) {
    return job_.Derive<PosteriorVariance>(VarianceKey(), [&] {
      PosteriorVariance variance = kriging.Variance(job_.context());
      const std::size_t bytes = BytesOf(variance.variance);
      return MakeCached(std::move(variance), bytes);
    });
  }

  Job& job_;
  const KrigingInput& input_;
  const AggregateLayers* aggregates_;
  const ObservedSites sites_;
  const ModelInput& model_;
  const ModelInput target_model_;
  const PriorLayers targets_;
  PriorLayers prior_;
  const Cached<Points> site_points_;
  const Cached<Points> target_points_;
  CachedSources sources_;
  const KrigingProblem problem_;
  const SolveOptions options_;
  std::size_t saddle_bytes_ = 0;
};

}  // namespace

Inversion ComputeKriging(Job& job, const ModelInput& model, const KrigingInput& input) {
  RequireDrawsFit(job, model, input.extras.draws);
  RequireSolverGivesVariance(input.data.solver, input.extras.variance);
  std::optional<AggregateLayers> aggregates;
  if (input.extras.aggregates) {
    aggregates.emplace(job, model, *input.extras.aggregates, input.sites.points.rows);
  }
  const auto room = job.Reserve(DescribeKriging(model, input), WorkspaceBytes(job, model, input));
  return KrigingLayers(job, model, input, aggregates ? &*aggregates : nullptr).Compute();
}

}  // namespace hcov::server

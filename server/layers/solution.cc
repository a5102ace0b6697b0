#include "server/layers/solution.h"

#include <exception>
#include <optional>

#include "core/base/validate.h"
#include "core/operator/tighten.h"
#include "core/solver/serialize.h"
#include "server/layers/noise.h"
#include "server/layers/prior.h"

namespace hcov::server {
namespace {

// The loosest quality that a direct solve builds. Each step of refinement gains three digits.
constexpr double kLoosestDirectQuality = 1e-3;

// Carries a useless factorization out of a shared build, so that it is not cached.
class NoInverse : public std::exception {};

// The operator and the inverses of one system, as cache entries. An inverse is built from exact
// entries, so it serves every format of the operator, and outlives it.
class CachedSources final : public SolveSources {
 public:
  CachedSources(Job& job, const PriorLayers& prior, Key system)
      : job_(job), prior_(prior), system_(std::move(system)) {}

  Operator GetOperator(double tolerance) override {
    const double decade = prior_.ChooseDecade(tolerance);
    const Cached<Covariance> covariance = prior_.GetCovariance(decade);
    operator_bytes_ = covariance.total_bytes();
    return {covariance.value, decade};
  }

  CheckedInverse GetInverse(Inverse kind, double quality, double bytes,
                            const InverseBuilder& build) override {
    Cached<CheckedInverse> entry;
    try {
      // `build` makes only the quality asked for, so it cannot stand in for a damaged finer one.
      if (const auto found = FindQuality(kind, quality)) entry = Get(kind, *found, 0, nullptr);
      if (!entry) entry = Get(kind, quality, bytes, build);
    } catch (const NoInverse&) {
      return {};
    }
    inverse_bytes_ = entry.bytes;
    CheckedInverse checked = *entry.value;
    // Sharing ownership with the entry keeps it from eviction while it is in use.
    checked.inverse = {entry.value, entry->inverse.get()};
    return checked;
  }

  /// The loosest quality, from this one down, of an inverse in memory, or else on disk.
  std::optional<double> FindQuality(Inverse kind, double quality) const {
    for (const Job::Place place : {Job::Place::kMemory, Job::Place::kDisk}) {
      for (const double decade : DecadesFrom(quality)) {
        if (job_.Has(KeyFor(kind, decade), place)) return decade;
      }
    }
    return std::nullopt;
  }

  /// Of the entries last handed out.
  std::size_t bytes() const { return operator_bytes_ + inverse_bytes_; }

 private:
  Key KeyFor(Inverse kind, double quality) const {
    return MakeKey("inverse", system_, InverseName(kind), RoundToDecade(quality));
  }

  // Without `build`, empty unless it is in memory or on disk.
  Cached<CheckedInverse> Get(Inverse kind, double quality, double bytes,
                             const InverseBuilder& build) const {
    const std::string_view name =
        kind == Inverse::kDense ? "dense factorization" : InverseName(kind);
    Recipe<CheckedInverse> recipe = {
        .what = fmt::format("model: {} unknowns to solve by {}", prior_.model().size(), name),
        .build_bytes = bytes,
        .load = [&](Reader& from) { return MakeCached(LoadInverse(from, job_.context())).value; },
        .save = SaveInverse,
        .is_worth_saving = IsWorthSaving};
    if (build) {
      recipe.build = [&] {
        CheckedInverse checked = build(job_.ContextFor(bytes));
        if (!checked.inverse) throw NoInverse();
        return MakeCached(std::move(checked)).value;
      };
    }
    const Key key = KeyFor(kind, quality);
    return job_.Get<CheckedInverse>(key, prior_.Describe("inverse", name, quality), [&] {
      const auto checked = job_.LoadOrBuild(key, recipe);
      return Cached<CheckedInverse>{checked, checked ? checked->inverse->bytes() : 0};
    });
  }

  Job& job_;
  const PriorLayers& prior_;
  Key system_;
  std::size_t operator_bytes_ = 0;
  std::size_t inverse_bytes_ = 0;
};

// Iterating is chosen to save a factorization, which is no saving once there is one.
bool UseCachedFactorization(const CachedSources& sources, SolvePlan& plan) {
  if (!plan.fallback || !sources.FindQuality(*plan.fallback, kLoosestDirectQuality)) return false;
  // The plan stays iterative, so that it asks for no better quality than is there.
  plan.inverse = *plan.fallback;
  plan.fallback.reset();
  return true;
}

}  // namespace

Solution ComputeSolution(Job& job, const ModelInput& model, const SolveInput& input) {
  // The right-hand sides, the solution, and the vectors of the iteration.
  const Index columns = input.rhs ? input.rhs->columns : 0;
  const std::string what =
      input.rhs ? input.rhs->Describe() : fmt::format("model: {} unknowns", model.size());
  const double workspace = (input.rhs ? 10 * input.rhs->bytes() : 0) +
                           (input.noise.array ? 3 * input.noise.array->bytes() : 0);
  const auto room = job.Reserve(what, workspace);
  Matrix storage(model.size(), 0);
  const auto rhs = input.rhs ? input.rhs->AsMatrix(storage)
                             : Eigen::Map<const Matrix>(storage.data(), model.size(), 0);
  RequireFinite("rhs", rhs);

  PriorLayers prior(job, model, 0);
  const Cached<Points> points = model.field() ? prior.GetPoints() : Cached<Points>();
  const SolveProblem problem = {.points = points.value.get(),
                                .kernel = model.field() ? &model.field()->kernel : nullptr,
                                .scale = prior.Scale(),
                                .noise = ToNoise(input.noise)};
  const SolveOptions options = {.method = model.method,
                                .solver = input.solver,
                                .tolerance = model.tolerance,
                                .log_determinant = input.log_determinant};

  const Key system = MakeKey("system", prior.matrix_key(), KeyOf(input.noise, job));
  const Key plan_key = MakeKey("plan", system, MethodName(model.method),
                               static_cast<int>(input.solver), input.log_determinant, columns);
  const auto make_plan = [&] {
    return MakeCached(PlanSolve(problem, model.size(), columns, options));
  };
  SolvePlan plan = *job.Derive<SolvePlan>(plan_key, make_plan).value;
  prior.SetMethod(plan.method);

  CachedSources sources(job, prior, system);
  Solution solution;
  job.RunInTurn(MakeKey("solution", plan_key, model.tolerance), [&] {
    const bool cached = input.solver == Solver::kAuto && UseCachedFactorization(sources, plan);
    solution = {Solve(problem, plan, rhs, options, sources, job.context()), plan.direct || cached};
  });
  job.Conclude(plan.method, sources.bytes(), solution.result.error_estimate, model.tolerance);
  return solution;
}

}  // namespace hcov::server

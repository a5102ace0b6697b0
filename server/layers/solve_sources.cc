#include "server/layers/solve_sources.h"

#include <exception>

#include "core/operator/tighten.h"
#include "core/solver/serialize.h"
#include "server/layers/noise.h"

namespace hcov::server {
namespace {

// The loosest quality that a direct solve builds. Each step of refinement gains three digits.
constexpr double kLoosestDirectQuality = 1e-3;

// Carries a useless factorization out of a shared build, so that it is not cached.
class NoInverse : public std::exception {};

}  // namespace

CachedSources::CachedSources(Job& job, const PriorLayers& prior, const NoiseInput& noise)
    : job_(job), prior_(prior), system_(MakeKey("system", prior.matrix_key(), KeyOf(noise, job))) {}

Key CachedSources::PlanKey(Index right_hand_sides, const SolveOptions& options) const {
  return MakeKey("plan", system_, MethodName(options.method), static_cast<int>(options.solver),
                 options.log_determinant, right_hand_sides);
}

SolvePlan CachedSources::GetPlan(const SolveProblem& problem, Index right_hand_sides,
                                 const SolveOptions& options) const {
  const auto make_plan = [&] {
    return MakeCached(PlanSolve(problem, prior_.model().size(), right_hand_sides, options));
  };
  return *job_.Derive<SolvePlan>(PlanKey(right_hand_sides, options), make_plan).value;
}

bool CachedSources::UseCachedFactorization(SolvePlan& plan) const {
  if (!plan.fallback || !FindQuality(*plan.fallback, kLoosestDirectQuality)) return false;
  // The plan stays iterative, so that it asks for no better quality than is there.
  plan.inverse = *plan.fallback;
  plan.fallback.reset();
  return true;
}

SolveSources::Operator CachedSources::GetOperator(double tolerance) {
  const double decade = prior_.ChooseDecade(tolerance);
  const Cached<Covariance> covariance = prior_.GetCovariance(decade);
  operator_bytes_ = covariance.total_bytes();
  return {covariance.value, decade};
}

CheckedInverse CachedSources::GetInverse(Inverse kind, double quality, double bytes,
                                         const InverseBuilder& build) {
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

std::optional<double> CachedSources::FindQuality(Inverse kind, double quality) const {
  for (const Job::Place place : {Job::Place::kMemory, Job::Place::kDisk}) {
    for (const double decade : DecadesFrom(quality)) {
      if (job_.Has(KeyFor(kind, decade), place)) return decade;
    }
  }
  return std::nullopt;
}

Key CachedSources::KeyFor(Inverse kind, double quality) const {
  return MakeKey("inverse", system_, InverseName(kind), RoundToDecade(quality));
}

Cached<CheckedInverse> CachedSources::Get(Inverse kind, double quality, double bytes,
                                          const InverseBuilder& build) const {
  const std::string_view name = kind == Inverse::kDense ? "dense factorization" : InverseName(kind);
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

}  // namespace hcov::server

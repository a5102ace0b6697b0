#include "core/algebra/system_parts.h"

#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/model/arrays.h"
#include "core/model/keys.h"
#include "core/model/links.h"
#include "core/plan/routes.h"
#include "core/solver/serialize.h"

namespace hcov {
namespace {

// The loosest quality that a direct solve builds. Each step of refinement gains three digits.
constexpr double kLoosestDirectQuality = 1e-3;

constexpr Index kLinksOfSolve = 30;

// Carries a useless factorization out of a shared build, so that it is not cached.
class NoInverse : public std::exception {};

std::function<Links()> LinksIfNeeded(const PriorSource& source) {
  const Prior& model = source.model();
  if (!model.parts() && !std::holds_alternative<SparseArray>(model.source)) return nullptr;
  return [&source] { return LinksOf(source.resources(), source.model(), kLinksOfSolve); };
}

// Only compressed factorizations come in qualities.
double QualityOf(Inverse kind, double asked) {
  const bool is_unique = kind == Inverse::kInverseCholesky || kind == Inverse::kDiagonal ||
                         kind == Inverse::kDense || kind == Inverse::kLinked;
  return is_unique ? RoundToDecade(kTightestTolerance) : asked;
}

}  // namespace

SystemParts::SystemParts(PriorSource prior, const Values& noise, Cached<Points> points)
    : source_(std::move(prior)),
      points_(points || !source_.model().field() ? std::move(points) : source_.GetPoints()),
      problem_{.points = points_.value.get(),
               .kernel = points_ ? &source_.model().field()->kernel : nullptr,
               .scale = source_.Scale(),
               .noise = ToNoise(noise),
               .links = LinksIfNeeded(source_)},
      key_(MakeKey("system", source_.matrix_key(), source_.model().leaf_size,
                   KeyOf(resources(), noise))) {}

Key SystemParts::PlanKey(Index right_hand_sides, const SolveOptions& options) const {
  return MakeKey("plan", key_, MethodName(options.method), static_cast<int>(options.solver),
                 options.log_determinant, options.variance_targets, options.is_kriging,
                 options.tolerance, right_hand_sides);
}

SolvePlan SystemParts::Plan(Index right_hand_sides, const SolveOptions& options) {
  const SolvePlan plan = resources().Remember(PlanKey(right_hand_sides, options), [&] {
    return PlanSolve(problem_, source_.model().size(), right_hand_sides, options,
                     resources().context().memory_limit);
  });
  // Kriging by iteration takes too few products to repay the stored blocks of a large operator.
  const bool is_brief = options.is_kriging && !plan.direct && options.variance_targets == 0;
  prior_.emplace(source_, is_brief ? source_.model().size() : 0, plan.method);
  return plan;
}

bool SystemParts::UseCachedFactorization(SolvePlan& plan) const {
  if (plan.direct || !plan.fallback || !HasInverse(*plan.fallback, kLoosestDirectQuality)) {
    return false;
  }
  // The plan stays iterative, so that it asks for no better quality than is there.
  plan.inverse = *plan.fallback;
  plan.fallback.reset();
  return true;
}

std::pair<std::shared_ptr<const Covariance>, double> SystemParts::GetOperator(double tolerance) {
  const double decade = prior().ChooseDecade(tolerance);
  const Cached<Covariance> covariance = prior().GetCovariance(decade);
  operator_bytes_ = covariance.total_bytes();
  return {covariance.value, decade};
}

const CheckedInverse& SystemParts::GetInverse(const Covariance& covariance,
                                              const InverseOptions& options) {
  return Find(options, [&](const Context& context) {
    return BuildInverse(problem_, covariance, options, context);
  });
}

const Preconditioner& SystemParts::GetPreconditioner() {
  return *Find({.kind = Inverse::kInverseCholesky}, [&](const Context& context) {
            return CheckedInverse{BuildSparseInverse(problem_, context)};
          }).inverse;
}

const CheckedInverse& SystemParts::Find(const InverseOptions& options, const Builder& build) {
  const Inverse kind = options.kind;
  if (kind == Inverse::kSpectral || kind == Inverse::kBlockwise) return inverse_ = product_;
  Cached<CheckedInverse> entry;
  if (const auto found = FindQuality(kind, options.quality)) {
    entry = Get({.kind = kind, .quality = *found}, nullptr);
  }
  inverse_ = {};
  try {
    if (!entry) entry = Get(options, build);
  } catch (const NoInverse&) {
    return inverse_;
  }
  inverse_ = *entry.value;
  // Sharing ownership with the entry keeps it from eviction while it is in use.
  inverse_.inverse = {entry.value, entry->inverse.get()};
  return inverse_;
}

std::size_t SystemParts::bytes() const {
  return operator_bytes_ + (inverse_.inverse ? inverse_.inverse->bytes() : 0);
}

std::optional<double> SystemParts::FindQuality(Inverse kind, double quality) const {
  return resources().FirstAtHand(DecadesFrom(QualityOf(kind, quality)),
                                 [&](double decade) { return KeyFor(kind, decade); });
}

Key SystemParts::KeyFor(Inverse kind, double quality) const {
  return MakeKey("inverse", key_, InverseName(kind), RoundToDecade(quality));
}

Cached<CheckedInverse> SystemParts::Get(const InverseOptions& options, const Builder& build) const {
  const Inverse kind = options.kind;
  const Index size = source_.model().size();
  const std::string_view name = kind == Inverse::kDense ? "dense factorization" : InverseName(kind);
  Recipe<CheckedInverse> recipe = {
      .what = fmt::format("model: {} unknowns to solve by {}", size, name),
      .build_bytes = InverseBytes(kind, size, points_ ? points_->dimension() : 0),
      .load = [&](Reader& from) { return Share(LoadInverse(from, resources().context())); },
      .save = SaveInverse,
      .is_worth_saving = IsWorthSaving};
  if (build) {
    recipe.build = [&] {
      CheckedInverse checked = build(resources().ContextFor(recipe.build_bytes));
      if (!checked.inverse) throw NoInverse();
      return Share(std::move(checked));
    };
  }
  const double quality = QualityOf(kind, options.quality);
  const Key key = KeyFor(kind, quality);
  return resources().Get<CheckedInverse>(key, prior().Describe("inverse", name, quality), [&] {
    RequireCountFits(
        resources(), recipe.what, size, "points",
        [&](Index fewer) { return InverseBytes(kind, fewer, points_ ? points_->dimension() : 0); },
        "the iterative solver needs the least memory");
    const auto checked = resources().LoadOrBuild(key, recipe);
    return Cached<CheckedInverse>{checked, checked ? checked->inverse->bytes() : 0};
  });
}

}  // namespace hcov

#include "core/model/variables.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/cached.h"
#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/validate.h"
#include "core/model/parts.h"

namespace hcov {
namespace {

constexpr Index kMostVariables = 64;
// Of an eigenvalue of the correlations.
constexpr double kRounding = 1e-10;

}  // namespace

SpaceTime SpaceTime::OfVariables(Array coregionalization, Prior space,
                                 std::vector<std::string> names) {
  if (names.empty()) {
    for (Index v = 0; v < std::clamp<Index>(coregionalization.rows, 1, kMostVariables + 1); ++v) {
      names.push_back(std::to_string(v + 1));
    }
  }
  return {
      Share(Prior{std::move(coregionalization)}), Share(std::move(space)), {}, std::move(names)};
}

std::vector<std::string> VariablesOf(const Prior& prior) {
  const Prior& located = Located(prior);
  if (located.factors()) return located.factors()->variables;
  return located.field() ? located.field()->levels.variables : std::vector<std::string>();
}

Index FindVariable(std::string_view field, const Prior& prior, const std::string& name) {
  const std::vector<std::string> names = VariablesOf(prior);
  const auto found = std::ranges::find(names, name);
  RequireIn(field, !names.empty(), "given for '{}', but the prior has no variables", name);
  RequireIn(field, found != names.end(), "the prior has no variable '{}'; its variables are '{}'",
            name, fmt::join(names, "', '"));
  return found - names.begin();
}

Indices VariableOfEach(const Prior& prior) {
  const Prior& located = Located(prior);
  const SpaceTime* factors = located.factors();
  const auto& listed = factors != nullptr ? factors->pairs : located.field()->levels.classes;
  Indices variables(located.size());
  for (Index i = 0; i < std::ssize(variables); ++i) {
    variables[i] = listed ? static_cast<Index>(listed->AsVector()[i]) : i / factors->space->size();
  }
  return variables;
}

Indices UnknownsOf(const Prior& prior, const std::vector<std::string>& names) {
  std::vector<bool> is_named(VariablesOf(prior).size());
  for (const std::string& name : names) is_named[FindVariable("variables", prior, name)] = true;
  const Indices variables = VariableOfEach(prior);
  Indices unknowns = AllIndices(prior.size());
  std::erase_if(unknowns, [&](Index i) { return !is_named[variables[i]]; });
  return unknowns;
}

Indices PositionsOf(Index variable, const Indices& variables) {
  Indices positions = AllIndices(std::ssize(variables));
  std::erase_if(positions, [&](Index i) { return variables[i] != variable; });
  return positions;
}

std::vector<Trend::OfPart> TrendsOfVariables(const Trend& trend, const Prior& prior) {
  const std::vector<std::string> names = VariablesOf(prior);
  if (names.empty()) return {};
  std::vector<Trend::OfPart> trends = trend.parts;
  if (trends.empty() && !trend.table && trend.degree >= 0) {
    for (const std::string& name : names) trends.push_back({name, trend.degree});
  }
  for (Trend::OfPart& own : trends) {
    if (!own.table || own.table->rows == prior.size()) continue;
    own.table = Array(own.table->ToMatrix().replicate(std::ssize(names), 1));
  }
  return trends;
}

void CheckCoregionalization(const Array& matrix, const std::vector<std::string>& variables) {
  constexpr std::string_view kField = "coregionalization";
  const Index count = std::ssize(variables);
  RequireIn("variables", count <= kMostVariables, "more than {}, which is the limit",
            kMostVariables);
  RequireIn(kField, matrix.rows == count && matrix.columns == count,
            "{} by {} values; it must have a row and a column per variable, {}", matrix.rows,
            matrix.columns, count);
  const Matrix given = matrix.ToMatrix();
  RequireFinite(kField, given);
  Vector inverses(count);
  for (Index v = 0; v < count; ++v) {
    RequireIn(kField, given(v, v) > 0 || (given.row(v).isZero(0) && given.col(v).isZero(0)),
              "the variance of '{}' is {}, so the matrix is not positive semidefinite",
              variables[v], given(v, v));
    inverses[v] = given(v, v) > 0 ? 1 / std::sqrt(given(v, v)) : 0;
  }
  // Correlations do not depend on the units of the variables.
  Matrix correlations =
      RequireSymmetric(kField, inverses.asDiagonal() * given * inverses.asDiagonal());
  const double least = DecomposeSymmetric(correlations)[0];
  RequireIn(kField, least >= -kRounding,
            "the matrix is not positive semidefinite, as its correlations have the eigenvalue "
            "{:.3g}; make the covariances between variables smaller",
            least);
}

}  // namespace hcov

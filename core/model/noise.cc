#include "core/model/noise.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/parts.h"
#include "core/model/prior_parts.h"
#include "core/operator/entries.h"
#include "core/operator/sparse_matrix.h"
#include "core/solver/sparse_root.h"

namespace hcov {
namespace {

// An operator that only lends its exact entries.
constexpr double kLoosest = 1e-2;

// Refuses a term that is no covariance, and tells whether it has entries off the diagonal.
// NOLINTNEXTLINE(misc-no-recursion): factors have no factors.
bool CheckTerm(Resources& resources, const Prior& term) {
  if (const SpaceTime* factors = term.factors()) {
    InTime([&] { CheckTerm(resources, *factors->time); });
    CheckTerm(resources, *factors->space);
  } else if (const auto* dense = std::get_if<Array>(&term.source)) {
    const Lease room = resources.Reserve(Describe("covariance", *dense), 3 * dense->bytes());
    Renaming("noise", "covariance", [&] { Noise::Full(dense->ToMatrix()).CheckIsCovariance(); });
  } else if (std::holds_alternative<SparseArray>(term.source)) {
    const Cached<Covariance> sparse = PriorParts(resources, {term.source}, 0).GetCovariance(0);
    const SparseMatrix& matrix = *SparseEntriesOf(*sparse.value);
    const Vector variances = matrix.diagonal();
    Renaming("noise", "covariance", [&] { Noise::Diagonal(variances).CheckIsCovariance(); });
    RequireIn(
        "covariance",
        IsSemidefinite(matrix, {resources, fmt::format("covariance: {} rows", matrix.rows())}),
        "the matrix has a negative eigenvalue; a covariance must be positive semidefinite");
    return matrix.nonZeros() > (variances.array() != 0).count();
  }
  return true;
}

Cached<Noise> GetStructured(Resources& resources, const Prior& given, double tolerance) {
  const Prior model = Checked(given, kAlgebraTolerance);
  const PriorParts parts(resources, model, 0);
  const bool is_correlated = resources.Remember(MakeKey("noise terms", parts.matrix_key()), [&] {
    RequireOrdinary(model, "errors need");
    bool any = false;
    for (const Member& leaf : LeavesOf(model)) {
      any = leaf.Blamed([&] { return CheckTerm(resources, leaf.prior); }) || any;
    }
    return any;
  });
  const Cached<Covariance> covariance =
      parts.GetCovariance(parts.ChooseDecade(tolerance > 0 ? tolerance : kLoosest));
  if (!is_correlated) return {Share(Noise::Diagonal(covariance->exact().Diagonal()))};
  return {Share(Noise::Structured(covariance.value, tolerance > 0)), 0, covariance.total_bytes()};
}

// JoinSurveys makes the noise of each survey a part, which the user never named.
Error OfJoinedSurvey(const Error& error) {
  constexpr std::string_view kPart = "part 'survey";
  std::vector<std::string> path = error.path();
  if (path.size() < 2 || !path[1].starts_with(kPart)) return error;
  const std::string number = path[1].substr(kPart.size(), path[1].size() - kPart.size() - 1);
  if (number.empty() || number.find_first_not_of("0123456789") != std::string::npos) return error;
  path[1] = std::exchange(path[0], "survey " + number);
  return {error.code(), error.detail(), std::move(path)};
}

}  // namespace

Cached<Noise> GetNoise(Resources& resources, const NoiseModel& noise, double tolerance) {
  if (noise.covariance) {
    try {
      return InNoise([&] { return GetStructured(resources, *noise.covariance, tolerance); });
    } catch (const Error& error) {
      throw OfJoinedSurvey(error);
    }
  }
  return resources.Derive<Noise>(MakeKey("noise", KeyOf(resources, noise)), [&] {
    const Array array = noise.array.value_or(Array());
    const Lease room =
        resources.Reserve(fmt::format("noise: for {} observations", array.rows), 3 * array.bytes());
    const auto checked = Share(ToNoise(AsValues(resources, noise)));
    checked->CheckIsCovariance();
    return Cached<Noise>{checked, array.raw.bytes.size()};
  });
}

bool IsExplicit(const NoiseModel& noise) {
  return noise.covariance &&
         std::ranges::all_of(LeavesOf(*noise.covariance), [](const Member& leaf) {
           return leaf.prior.field() == nullptr && leaf.prior.factors() == nullptr;
         });
}

SparseMatrix SparseNoise(Resources& resources, const NoiseModel& noise) {
  const Index rows = noise.covariance->size();
  SparseMatrix sum(rows, rows);
  for (const Member& leaf : LeavesOf(*noise.covariance)) {
    const auto* dense = std::get_if<Array>(&leaf.prior.source);
    const SparseMatrix own =
        dense != nullptr ? SparseMatrix(dense->ToMatrix().sparseView())
                         : *ToSparse(resources, "noise", std::get<SparseArray>(leaf.prior.source));
    SparseMatrix placed = Selection(Consecutive(leaf.first, leaf.size()), rows);
    if (leaf.prior.scale) placed = leaf.prior.scale->AsVector().asDiagonal() * placed;
    sum += leaf.prior.multiple * SparseMatrix(SparseMatrix(placed.transpose()) * (own * placed));
  }
  return sum;
}

Values AsValues(Resources& resources, const NoiseModel& noise) {
  if (!noise.covariance) return noise.array ? Values(*noise.array) : Values(noise.constant);
  const Cached<Noise> checked =
      InNoise([&] { return GetStructured(resources, *noise.covariance, 0); });
  const Index rows = noise.covariance->size();
  if (!checked->is_correlated()) return checked->Variances(rows);
  const Lease room = resources.Reserve(
      fmt::format("noise: correlated among {} rows, which this request needs as a dense matrix",
                  rows),
      16 * std::pow(static_cast<double>(rows), 2));
  return Array(checked->Block(AllIndices(rows)));
}

}  // namespace hcov

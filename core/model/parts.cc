#include "core/model/parts.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>
#include <utility>

#include "core/base/cached.h"
#include "core/base/validate.h"
#include "core/model/fields.h"

namespace hcov {
namespace {

// How much a prior tells of where its unknowns are.
int Detail(const Prior& prior) {
  if (prior.factors() != nullptr || (prior.field() && prior.field()->has_levels())) return 3;
  return prior.field() == nullptr ? 0 : (prior.field()->grid() != nullptr ? 2 : 1);
}

void Reword(const char* name, const std::string& expression, Prior& prior) {
  auto* field = std::get_if<Field>(&prior.source);
  RequireIn("fitted", (field != nullptr) != expression.empty(),
            "a term {} a {}; each must have the form of the model's own",
            expression.empty() ? "without" : "with", name);
  if (field == nullptr) return;
  field->kernel = Kernel::Parse(expression);
  field->expression = expression;
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
Prior TakeTerms(Prior prior, std::span<const FittedTerm>& terms) {
  prior.multiple = 1;
  if (auto* parts = std::get_if<Parts>(&prior.source)) {
    for (auto& member : parts->members) member = Share(TakeTerms(*member, terms));
    return prior;
  }
  RequireIn("fitted", !terms.empty(), "too few terms; there must be one for each of the model's");
  const FittedTerm& term = terms.front();
  terms = terms.subspan(1);
  prior.multiple = term.multiple;
  if (auto* factors = std::get_if<SpaceTime>(&prior.source)) {
    Prior time = *factors->time;
    Prior space = *factors->space;
    Reword("time kernel", term.time_kernel, time);
    if (term.coregionalization.size() > 0) {
      RequireIn("fitted", std::ssize(factors->variables) == term.coregionalization.rows(),
                "a term with a matrix for {} variables; each must have the form of the model's own",
                term.coregionalization.rows());
      time.source = Array(term.coregionalization);
    }
    Reword("kernel", term.kernel, space);
    factors->time = Share(std::move(time));
    factors->space = Share(std::move(space));
  } else {
    Reword("kernel", term.kernel, prior);
  }
  return prior;
}

}  // namespace

Parts Parts::Sum(std::vector<Prior> terms) {
  Parts parts;
  for (Prior& term : terms) parts.members.push_back(Share(std::move(term)));
  return parts;
}

Parts Parts::Blocks(std::vector<std::pair<std::string, Prior>> parts) {
  Parts blocks;
  for (auto& [name, prior] : parts) {
    blocks.names.push_back(std::move(name));
    blocks.members.push_back(Share(std::move(prior)));
  }
  return blocks;
}

std::string Parts::NameOf(std::size_t member) const {
  const bool is_there = member < members.size() && members[member] &&
                        !(members[member]->factors() && !members[member]->factors()->space);
  if (const Zone* zone = is_there ? ZoneOf(*members[member]) : nullptr;
      is_sum() && zone != nullptr && !zone->name.empty()) {
    return fmt::format("zone '{}'", zone->name);
  }
  return is_sum() ? fmt::format("term {}", member + 1) : fmt::format("part '{}'", names[member]);
}

Error Member::Blame(Error error) const {
  for (auto step = path.rbegin(); step != path.rend(); ++step) error = Within(*step, error);
  return error;
}

std::vector<Member> MembersOf(const Prior& whole) {
  const Parts& parts = *whole.parts();
  std::vector<Member> members;
  for (Index first = 0; const auto& given : parts.members) {
    const std::size_t number = members.size();
    Member& member = members.emplace_back(Member{*given, first});
    Prior& prior = member.prior;
    const bool has_formats =
        prior.field() || prior.parts() || (prior.factors() && prior.factors()->space->field());
    if (whole.method != Method::kAuto && has_formats) prior.method = whole.method;
    if (whole.leaf_size > 0) prior.leaf_size = whole.leaf_size;
    prior.tolerance = whole.tolerance;
    prior.multiple *= whole.multiple;
    if (auto* factors = std::get_if<SpaceTime>(&prior.source)) {
      Prior space = *factors->space;
      space.method = prior.method;
      factors->space = Share(std::move(space));
    }
    member.path = {parts.NameOf(number)};
    if (parts.is_sum()) continue;
    member.blocks = {parts.names[number]};
    first += member.size();
  }
  return members;
}

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.

std::vector<Member> LeavesOf(const Prior& whole) {
  if (whole.parts() == nullptr) return {{whole}};
  std::vector<Member> leaves;
  for (const Member& member : MembersOf(whole)) {
    for (Member& leaf : LeavesOf(member.prior)) {
      leaf.first += member.first;
      leaf.blocks.insert(leaf.blocks.begin(), member.blocks.begin(), member.blocks.end());
      leaf.path.insert(leaf.path.begin(), member.path.begin(), member.path.end());
      leaves.push_back(std::move(leaf));
    }
  }
  return leaves;
}

std::vector<Member> BlocksOf(const Prior& whole) {
  if (whole.parts() == nullptr) return {};
  if (!whole.parts()->is_sum()) return MembersOf(whole);
  for (const Member& term : MembersOf(whole)) {
    if (std::vector<Member> blocks = BlocksOf(term.prior); !blocks.empty()) return blocks;
  }
  return {};
}

const Prior& Located(const Prior& prior) {
  const Prior* best = &prior;
  if (prior.parts() == nullptr || !prior.parts()->is_sum()) return *best;
  for (const auto& term : prior.parts()->members) {
    if (const Prior& inner = Located(*term); Detail(inner) > Detail(*best)) best = &inner;
  }
  return *best;
}

double OverallVariance(const Prior& model) {
  if (const SpaceTime* factors = model.factors()) {
    return model.multiple * OverallVariance(*factors->time) * OverallVariance(*factors->space);
  }
  return model.multiple * (model.field() ? model.field()->kernel.OverallVariance() : 1);
}

Prior WithUnitVariance(Prior model) {
  model.multiple = 1;
  if (auto* field = std::get_if<Field>(&model.source)) {
    field->kernel = field->kernel.Normalized();
    field->expression.clear();
  } else if (auto* factors = std::get_if<SpaceTime>(&model.source)) {
    factors->time = Share(WithUnitVariance(*factors->time));
    factors->space = Share(WithUnitVariance(*factors->space));
  }
  return model;
}

// NOLINTEND(misc-no-recursion)

Indices EdgesOf(const Prior& whole) {
  std::set<Index> edges = {whole.size()};
  for (const Member& leaf : LeavesOf(whole)) edges.insert(leaf.first);
  return {edges.begin(), edges.end()};
}

Member FindPart(std::string_view field, const Prior& whole, const std::string& name) {
  if (name.empty()) return {whole};
  const std::vector<Member> blocks = BlocksOf(whole);
  std::vector<std::string_view> names;
  for (const Member& block : blocks) {
    if (block.blocks.front() == name) return block;
    names.emplace_back(block.blocks.front());
  }
  RequireIn(field, !names.empty(), "given for the part '{}', but the prior has no parts", name);
  FailIn(field, ErrorCode::kInvalidArgument, "the prior has no part '{}'; its parts are '{}'", name,
         fmt::join(names, "', '"));
}

Prior AsPrior(const NoiseModel& noise, Index rows) {
  if (noise.covariance) return *noise.covariance;
  if (noise.is_matrix()) return {*noise.array};
  SparseMatrix diagonal = Selection(AllIndices(rows), rows);
  if (!noise.array) return {.source = SparseArray(diagonal), .multiple = noise.constant};
  RequireFinite("noise", noise.array->AsVector());
  return {SparseArray(ScaleColumns(diagonal, noise.array->AsVector()))};
}

Prior Refitted(const Prior& prior, std::span<const FittedTerm> terms) {
  Prior refitted = TakeTerms(prior, terms);
  RequireIn("fitted", terms.empty(), "too many terms; there must be one for each of the model's");
  return refitted;
}

}  // namespace hcov

// Priors that a model file gives in parts or terms.

#include <algorithm>
#include <array>

#include "client/cli/model_options.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

/// A member that does not say where its unknowns are lies where the whole does.
Arguments Inheriting(Arguments member, const Arguments& whole) {
  const auto inherit = [&](const char* name) {
    if (whole.Has(name) && !member.Has(name)) member.Add(name, whole.Text(name));
  };
  if (std::ranges::none_of(std::array{"--grid", "--points", "--covariance", "--model"},
                           [&](const char* name) { return member.Has(name); })) {
    for (const char* name : {"--grid", "--points", "--mesh", "--mask", "--lonlat"}) inherit(name);
  }
  if (member.Has("--time-kernel") || member.Has("--time-covariance") || HasMembers(member))
    inherit("--times");
  if (member.Has("--coregionalization") || HasMembers(member)) inherit("--variables");
  return member;
}

// NOLINTBEGIN(misc-no-recursion): a part may have terms.

Prior ReadMember(Inputs& inputs, const Connection& service);

Prior ReadSection(Inputs& inputs, const Arguments& section, const std::string& place,
                  const Connection& service) {
  const Arguments arguments = Inheriting(section, inputs.arguments());
  Inputs own = inputs.Within(arguments);
  return At(place, [&] { return ReadMember(own, service); });
}

Prior ReadSum(Inputs& inputs, const Connection& service) {
  Prior sum;
  std::vector<client::Model> terms;
  for (const Arguments* section : inputs.arguments().Sections("term")) {
    const std::string place = fmt::format("term {}", terms.size() + 1);
    Prior term = ReadSection(inputs, *section, place, service);
    Require(terms.empty() || term.unknowns.size == sum.unknowns.size,
            "{}: {} unknowns; it must have the {} of the first", place, term.unknowns.size,
            sum.unknowns.size);
    terms.push_back(term.model);
    if (!sum.geometry.grid && !sum.geometry.points) sum = std::move(term);
  }
  sum.model = {.parts = std::move(terms)};
  return sum;
}

Prior ReadBlocks(Inputs& inputs, const Connection& service) {
  Prior whole;
  for (const Arguments* section : inputs.arguments().Sections("part")) {
    const std::string name = section->Text("--name");
    Prior& part =
        whole.parts.emplace_back(ReadSection(inputs, *section, "part " + Quoted(name), service));
    part.model.part = name;
    part.section = section;
    part.first = whole.unknowns.size;
    whole.unknowns.size += part.unknowns.size;
    whole.model.parts.push_back(part.model);
  }
  whole.points = whole.geometry.size = whole.unknowns.size;
  return whole;
}

Prior ReadMember(Inputs& inputs, const Connection& service) {
  const Arguments& arguments = inputs.arguments();
  const bool has_parts = !arguments.Sections("part").empty();
  Require(!has_parts || arguments.Sections("term").empty(),
          "[[part]] and [[term]] were both given; the terms of a part are [[part.term]]");
  for (const char* name :
       {"--kernel", "--covariance", "--model", "--scale", "--time-kernel", "--time-covariance",
        "--lengths", "--angles", "--zones", "--zone-kernel", "--coregionalization"}) {
    Require(!HasMembers(arguments) || !arguments.Has(name),
            "{} was given beside parts or terms; give it in each of those", name);
  }
  Prior prior = has_parts               ? ReadBlocks(inputs, service)
                : HasMembers(arguments) ? ReadSum(inputs, service)
                                        : ReadSinglePrior(inputs, service);
  prior.model.method = arguments.Text("--method", "auto");
  prior.model.multiple = arguments.Number("--multiple").value_or(1);
  return prior;
}

// NOLINTEND(misc-no-recursion)

}  // namespace

bool HasMembers(const Arguments& arguments) {
  return !arguments.Sections("part").empty() || !arguments.Sections("term").empty();
}

Prior ReadPrior(Inputs& inputs, const Connection& service) {
  const std::optional<double> tolerance = inputs.arguments().Number("--tol");
  if (inputs.arguments().Has("--model")) Connection::RequireServer(inputs.arguments(), "--model");
  Prior prior = ReadMember(inputs, service);
  prior.model.tolerance = tolerance;
  return prior;
}

void ForPartsWith(const std::vector<std::string>& options, Inputs& inputs, const Prior& prior,
                  const std::function<void(Inputs&, const Prior&)>& visit) {
  for (const Prior& part : prior.parts) {
    const auto has = [&](const std::string& name) { return part.section->Has(name); };
    if (part.section == nullptr || std::ranges::none_of(options, has)) continue;
    for (const std::string& name : options) {
      Require(!inputs.arguments().Has(name),
              "{} was given for the whole, and the part {} has its own; give only one", name,
              Quoted(part.model.part));
    }
    Inputs own = inputs.Within(*part.section);
    At("part " + Quoted(part.model.part), [&] { visit(own, part); });
  }
}

const Prior& FindPart(const std::string& option, const Prior& prior, const std::string& name) {
  if (name.empty()) return prior;
  std::vector<std::string> names;
  for (const Prior& part : prior.parts) {
    if (part.model.part == name) return part;
    names.push_back(part.model.part);
  }
  Fail(ErrorCode::kInvalidArgument, "{}: the prior has no part {}; {}", option, Quoted(name),
       names.empty() ? "it has no [[part]]" : "its parts are " + QuotedList(names));
}

}  // namespace hcov::cli

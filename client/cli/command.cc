#include "client/cli/command.h"

#include <fmt/format.h>

#include <cmath>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {

std::string Arguments::Text(const std::string& name, const std::string& fallback) const {
  return Has(name) ? values_.lower_bound(name)->second : fallback;
}

std::vector<std::string> Arguments::Texts(const std::string& name) const {
  std::vector<std::string> texts;
  for (auto [at, end] = values_.equal_range(name); at != end; ++at) texts.push_back(at->second);
  return texts;
}

std::vector<std::string> Arguments::List(const std::string& name) const {
  if (!Has(name)) return {};
  const std::string text = Text(name);
  const std::vector<std::string_view> items = Split(text, ',');
  return {items.begin(), items.end()};
}

std::vector<const Arguments*> Arguments::Sections(const std::string& kind) const {
  std::vector<const Arguments*> found;
  for (auto [at, end] = sections_.equal_range(kind); at != end; ++at)
    found.push_back(at->second.get());
  return found;
}

void Arguments::AddSection(const std::string& kind, Arguments section) {
  sections_.emplace(kind, std::make_shared<const Arguments>(std::move(section)));
}

std::vector<std::string> Arguments::PartsOf(const std::string& name) const {
  std::vector<std::string> parts;
  for (auto at = values_.begin(); at != values_.end(); at = values_.upper_bound(at->first)) {
    if (at->first == name) parts.emplace_back();
    if (at->first.starts_with(name + ".")) parts.push_back(at->first.substr(name.size() + 1));
  }
  return parts;
}

std::optional<double> Arguments::Number(const std::string& name) const {
  if (!Has(name)) return std::nullopt;
  const std::optional<double> value = ParseNumber(Text(name));
  Require(value && std::isfinite(*value), "{}: {}; it must be a finite number", name,
          Quoted(Text(name)));
  return value;
}

std::optional<std::int64_t> Arguments::Integer(const std::string& name, std::int64_t least) const {
  if (!Has(name)) return std::nullopt;
  const std::optional<std::int64_t> value = ParseInteger(Text(name));
  Require(value && *value >= least, "{}: {}; it must be a whole number, {} or more", name,
          Quoted(Text(name)), least);
  return value;
}

bool Arguments::IsNumber(const std::string& name) const {
  const std::string text = Text(name);
  return ParseNumber(text) || ParseCell(text).is_number();
}

std::string Arguments::AtMostOneOf(std::initializer_list<const char*> names) const {
  std::string given;
  for (const char* name : names) {
    if (!Has(name)) continue;
    Require(given.empty(), "{} and {} were both given; give only one", given, name);
    given = name;
  }
  return given;
}

std::string Arguments::OneOf(std::initializer_list<const char*> names) const {
  std::string given = AtMostOneOf(names);
  Require(!given.empty(), "{} is required", fmt::join(names, " or "));
  return given;
}

}  // namespace hcov::cli

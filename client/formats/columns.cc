#include "client/formats/columns.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <optional>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/base/spelling.h"

namespace hcov {
namespace {

bool IsSame(std::string_view name, std::string_view wanted) { return name == wanted; }

bool IsSameButForCase(std::string_view name, std::string_view wanted) {
  return Lowercase(name) == Lowercase(wanted);
}

bool StartsWithWords(std::string_view name, std::string_view wanted) {
  return name.size() > wanted.size() && IsSameButForCase(name.substr(0, wanted.size()), wanted) &&
         std::string_view(" \t\n([,").find(name[wanted.size()]) != std::string_view::npos;
}

std::string Choices(std::string_view wanted, const NameRows& names) {
  if (names.empty()) return "the file names no columns, so give numbers";
  std::vector<std::string> shown;
  std::vector<std::string_view> known;
  for (const std::string_view name : names[0]) {
    shown.emplace_back(name.substr(0, name.find("  ")));
    // A single word is compared with names that lack their units.
    const bool is_word = wanted.find(' ') == std::string_view::npos;
    known.push_back(is_word ? name.substr(0, name.find_first_of(" \t\n([,")) : name);
  }
  const std::string hint = Suggestion(wanted, known);
  return hint + (hint.empty() ? "the" : "The") + " columns are " + QuotedList(shown);
}

Index FindName(const std::string& path, std::string_view wanted, const NameRows& names) {
  for (const auto matches : {IsSame, IsSameButForCase, StartsWithWords}) {
    std::optional<Index> found;
    for (const std::vector<std::string>& row : names) {
      for (Index column = 0; column < std::ssize(row); ++column) {
        if (!matches(row[column], wanted)) continue;
        Require(found.value_or(column) == column,
                "{}: columns {} and {} are both named {}; choose one by number", path,
                found.value_or(0) + 1, column + 1, Quoted(wanted));
        found = column;
      }
    }
    if (found) return *found;
  }
  Fail(ErrorCode::kInvalidArgument, "{}: no column is named {}; {}", path, Quoted(wanted),
       Choices(wanted, names));
}

/// "3" or "1-4".
std::optional<std::array<Index, 2>> ParseRange(std::string_view item) {
  const std::vector<std::string_view> ends = Split(item, '-');
  const auto first = ParseInteger(ends.front());
  const auto last = ParseInteger(ends.back());
  if (ends.size() > 2 || !first || !last) return std::nullopt;
  return std::array<Index, 2>{*first, *last};
}

}  // namespace

TableSource TableSource::Parse(const std::string& source) {
  const auto exists = [](const std::string& path) { return access(path.c_str(), F_OK) == 0; };
  std::size_t colon = source.rfind(':');
  if (colon == std::string::npos || exists(source)) return {source, ""};
  Require(source.find("://") == std::string::npos,
          "{}: this is a URL; download the file, and give its path", source);
  for (std::size_t at = source.find(':'); at < colon; at = source.find(':', at + 1)) {
    if (exists(source.substr(0, at))) colon = at;
  }
  Require(colon + 1 < source.size(), "{}: nothing follows the colon; write FILE or FILE:COLUMNS",
          source);
  return {source.substr(0, colon), source.substr(colon + 1)};
}

Indices SelectColumns(const TableSource& source, Index width, const NameRows& names) {
  if (source.columns.empty()) return AllIndices(width);
  Indices columns;
  for (const std::string_view item : Split(source.columns, ',')) {
    Require(!item.empty(), "{}: the column list {} has an empty item", source.path,
            Quoted(source.columns));
    const auto range = ParseRange(item);
    if (!range) {
      columns.push_back(FindName(source.path, item, names));
      continue;
    }
    const auto [first, last] = *range;
    Require(first >= 1 && first <= last && last <= width,
            "{}: column {}; the file has columns 1 to {}, and a range must ascend", source.path,
            item, width);
    for (Index column = first; column <= last; ++column) columns.push_back(column - 1);
  }
  return columns;
}

}  // namespace hcov

#include "client/formats/number.h"

#include <fast_float/fast_float.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <limits>
#include <string>

#include "client/formats/text.h"

namespace hcov {
namespace {

constexpr std::array<std::string_view, 17> kMissingSpellings = {
    "",   "na", "n/a", "#n/a",    "<na>", "n.a.",   "null",   "none", "-",
    "--", ".",  "?",   "missing", "\\n",  "\u2013", "\u2014", "nat"};

std::optional<double> ParsePlain(std::string_view text) {
  double value = 0;
  const auto result = fast_float::from_chars(text.data(), text.data() + text.size(), value);
  if (result.ec != std::errc() || result.ptr != text.data() + text.size()) return std::nullopt;
  return value;
}

/// Undoes what Fortran, spreadsheets and word processors do to a number.
std::string Respell(std::string_view text) {
  constexpr std::string_view kNoBreakSpace = "\u00A0";
  constexpr std::string_view kMinusSign = "\u2212";
  while (text.starts_with(kNoBreakSpace)) text.remove_prefix(kNoBreakSpace.size());
  while (text.ends_with(kNoBreakSpace)) text.remove_suffix(kNoBreakSpace.size());
  if (text.starts_with('+') && !text.starts_with("+-")) text.remove_prefix(1);
  std::string plain = Lowercase(Trim(text));
  for (std::size_t at = 0; (at = plain.find(kMinusSign, at)) != std::string::npos;) {
    plain.erase(at, kMinusSign.size() - 1)[at] = '-';
  }
  std::ranges::replace(plain, 'd', 'e');
  return plain;
}

/// Takes the separators out of 5,606.39, 5.606,39 or 5 606,39. Without decimals they could be
/// marks.
std::string WithoutThousands(const std::string& text) {
  const std::size_t decimal = text.find_last_of(".,");
  const std::size_t first = text.starts_with('-') ? 1 : 0;
  const std::size_t lead = text.find_first_not_of("0123456789", first);
  if (decimal == text.npos || lead <= first || lead > first + 3 || lead >= decimal ||
      text[first] == '0')
    return text;
  for (const std::string_view mark : {",", ".", " ", "'", "\u00A0", "\u202F"}) {
    std::string plain = text.substr(0, lead);
    std::string_view rest = std::string_view(text).substr(lead, decimal - lead);
    while (rest.starts_with(mark) && rest.size() >= mark.size() + 3 &&
           std::ranges::all_of(rest.substr(mark.size(), 3), IsDigit)) {
      plain += rest.substr(mark.size(), 3);
      rest.remove_prefix(mark.size() + 3);
    }
    if (rest.empty() && mark[0] != text[decimal]) return plain + text.substr(decimal);
  }
  return text;
}

}  // namespace

std::optional<double> ParseNumber(std::string_view text) {
  const std::optional<double> value = ParsePlain(text);
  return value ? value : ParsePlain(Respell(text));
}

Cell ParseCell(std::string_view text) {
  if (const std::optional<double> value = ParseNumber(text)) {
    return {std::isnan(*value) ? Cell::Kind::kMissing : Cell::Kind::kNumber, *value};
  }
  std::string plain = WithoutThousands(Respell(text));
  if (const auto value = ParsePlain(plain)) return {Cell::Kind::kNumber, *value};
  if (const std::size_t comma = plain.find(','); comma != std::string::npos) {
    plain[comma] = '.';
    if (const auto value = ParsePlain(plain)) return {Cell::Kind::kDecimalComma, *value};
  }
  if (std::ranges::find(kMissingSpellings, plain) == kMissingSpellings.end()) return {};
  return {Cell::Kind::kMissing, std::numeric_limits<double>::quiet_NaN()};
}

std::optional<std::int64_t> ParseInteger(std::string_view text) {
  std::int64_t value = 0;
  const auto result = std::from_chars(text.data(), text.data() + text.size(), value);
  if (result.ec != std::errc() || result.ptr != text.data() + text.size()) return std::nullopt;
  return value;
}

double ToSingle(double value) {
  return std::abs(value) <= std::numeric_limits<float>::max() ? static_cast<float>(value) : value;
}

bool CouldBeThousands(std::string_view text) {
  const std::size_t first = text.find_first_of("0123456789");
  const std::size_t comma = text.find(',');
  return comma != std::string_view::npos && first < comma && comma - first <= 3 &&
         text[first] != '0' && text.size() == comma + 4 &&
         std::ranges::all_of(text.substr(comma + 1), IsDigit);
}

bool StartsLikeNumber(std::string_view text) {
  const std::size_t first = text.find_first_not_of("+-.<>~");
  return first <= 2 && IsDigit(text[first]);
}

}  // namespace hcov

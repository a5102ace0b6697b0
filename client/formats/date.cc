#include "client/formats/date.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <map>
#include <tuple>

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

/// Takes up to `most` digits; -1 if there are fewer than `fewest`.
int TakeDigits(std::string_view& text, int fewest, int most) {
  int value = 0;
  int count = 0;
  for (; count < most && !text.empty() && IsDigit(text.front()); ++count) {
    value = 10 * value + (text.front() - '0');
    text.remove_prefix(1);
  }
  return count >= fewest ? value : -1;
}

/// Takes one of `marks` and returns it; 0 if none comes next.
char TakeMark(std::string_view& text, std::string_view marks) {
  if (text.empty() || marks.find(text.front()) == std::string_view::npos) return 0;
  const char mark = text.front();
  text.remove_prefix(1);
  return mark;
}

int DaysBeforeYear(int year, Calendar calendar) {
  if (calendar == Calendar::k360Days) return 360 * (year - 1970);
  if (calendar == Calendar::kNoLeap) return 365 * (year - 1970);
  if (calendar == Calendar::kAllLeap) return 366 * (year - 1970);
  const int julian = 365 * year + (year + 3) / 4;  // From the start of year 0.
  if (calendar == Calendar::kJulian) return julian - 719530;
  return julian - (year + 99) / 100 + (year + 399) / 400 - 719528;
}

std::optional<int> DayNumber(int year, int month, int day, Calendar calendar) {
  if (year < 0 || month < 1 || month > 12 || day < 1) return std::nullopt;
  if (calendar == Calendar::kMixed) {
    const bool is_old = std::tuple(year, month, day) < std::tuple(1582, 10, 15);
    calendar = is_old ? Calendar::kJulian : Calendar::kGregorian;
  }
  int number = DaysBeforeYear(year, calendar);
  const int february = DaysBeforeYear(year + 1, calendar) - number - 337;
  std::array<int, 12> lengths = {31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};
  if (calendar == Calendar::k360Days) lengths.fill(30);
  if (day > lengths[month - 1]) return std::nullopt;
  for (int i = 0; i < month - 1; ++i) number += lengths[i];
  return number + day - 1;
}

/// The seconds since midnight of hh[:mm[:ss[.fff]]].
std::optional<double> TakeClock(std::string_view& text) {
  const int hour = TakeDigits(text, 1, 2);
  const int minute = TakeMark(text, ":") != 0 ? TakeDigits(text, 1, 2) : 0;
  double second = 0;
  if (TakeMark(text, ":") != 0) {
    const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789.,"));
    const Cell cell = ParseCell(digits);
    second = cell.is_number() ? cell.value : -1;
    text.remove_prefix(digits.size());
  }
  const double total = 3600.0 * hour + 60.0 * minute + second;
  if (hour < 0 || minute < 0 || minute > 59 || second < 0 || second >= 61) return std::nullopt;
  if (hour > 23 && total > 86400) return std::nullopt;
  return total;
}

/// The seconds by which Z, UTC or +hh[[:]mm] is ahead of UTC.
std::optional<double> ParseZone(std::string_view text) {
  const std::string name = Lowercase(text);
  if (name == "z" || name == "utc" || name == "gmt") return 0;
  const char sign = TakeMark(text, "+-");
  const int hour = TakeDigits(text, 1, 2);
  const int minute = TakeMark(text, ":") != 0 || !text.empty() ? TakeDigits(text, 2, 2) : 0;
  if (hour < 0 || hour > 23 || minute < 0 || minute > 59 || !text.empty()) return std::nullopt;
  if (sign == 0 && hour + minute > 0) return std::nullopt;
  return (sign == '-' ? -60.0 : 60.0) * (60 * hour + minute);
}

std::optional<Date> ParseInCalendar(std::string_view text, int year_digits, Calendar calendar) {
  const int year = TakeDigits(text, year_digits, 4);
  const char mark = TakeMark(text, "-/.");
  const int month = TakeDigits(text, 1, 2);
  const bool has_day = TakeMark(text, {&mark, 1}) != 0;
  const auto day = DayNumber(year, month, has_day ? TakeDigits(text, 1, 2) : 1, calendar);
  if (mark == 0 || !day || (!has_day && (mark != '-' || !text.empty()))) return std::nullopt;

  Date date;
  double seconds = 0;
  if (TakeMark(text, "Tt ") != 0 && !Trim(text).empty() && IsDigit(Trim(text).front())) {
    text = Trim(text);
    const std::optional<double> clock = TakeClock(text);
    if (!clock) return std::nullopt;
    seconds = *clock;
    date.has_clock = true;
  } else if (!text.empty() && IsDigit(text.front())) {
    return std::nullopt;
  }
  if (!Trim(text).empty()) {
    const std::optional<double> zone = ParseZone(Trim(text));
    if (!zone) return std::nullopt;
    seconds -= *zone;
    date.has_zone = true;
  }
  date.days = *day + seconds / 86400;
  return date;
}

}  // namespace

bool LooksLikeDate(std::string_view text) {
  const std::size_t size = text.size();
  if (TakeDigits(text, 1, 4) < 0) return false;
  const bool year_first = size - text.size() == 4;
  const char mark = TakeMark(text, "-/.");
  if (mark == 0) return false;
  const std::size_t rest = text.size();
  if (TakeDigits(text, 1, 2) < 0) return false;
  if (text.empty()) return year_first && mark == '-' && rest == 2;
  return TakeMark(text, {&mark, 1}) != 0 && TakeDigits(text, 1, 4) >= 0;
}

bool LooksLikeClock(std::string_view text) {
  return TakeDigits(text, 1, 2) >= 0 && TakeMark(text, ":") != 0 && TakeDigits(text, 2, 2) >= 0;
}

std::optional<Date> ParseDate(std::string_view text, Calendar calendar) {
  return ParseInCalendar(text, 4, calendar);
}

std::string FormatDate(double days, Calendar calendar) {
  constexpr std::int64_t kDay = 86'400'000;
  // Further out no date has four digits for its year.
  const std::int64_t time = std::llround(
      std::clamp(days, DaysBeforeYear(0, calendar) + 0.0, DaysBeforeYear(10000, calendar) - 1.0) *
      kDay);
  const std::int64_t clock = (time % kDay + kDay) % kDay;
  const auto day = static_cast<int>((time - clock) / kDay);
  int year = 1971 + day / (day > 0 ? 360 : 366);
  while (DaysBeforeYear(year, calendar) > day) --year;
  int month = 12;
  while (DayNumber(year, month, 1, calendar) > day) --month;
  return fmt::format("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}", year, month,
                     day - DayNumber(year, month, 1, calendar).value_or(day) + 1, clock / 3'600'000,
                     clock / 60'000 % 60, clock / 1000 % 60, clock % 1000);
}

std::string CalendarName(Calendar calendar) {
  constexpr std::array kNames = {
      "proleptic_gregorian", "standard", "julian", "noleap", "all_leap", "360_day"};
  return kNames.at(static_cast<std::size_t>(calendar));
}

void RequireSameCalendar(std::string_view what, Calendar first, Calendar second) {
  Require(first == second,
          "{} have the calendars {} and {}; convert one, so that they count days alike", what,
          CalendarName(first), CalendarName(second));
}

std::optional<double> DaysOfStamp(double date, double clock) {
  if (!(date > 0 && date < 1e8 && date == std::floor(date) && clock >= 0 && clock <= 240000))
    return std::nullopt;
  const auto digits = static_cast<int>(date);
  int year = digits / 10000;
  if (year < 100) year += year < 69 ? 2000 : 1900;  // As POSIX has it.
  const std::optional<int> day =
      DayNumber(year, digits / 100 % 100, digits % 100, Calendar::kGregorian);
  const double minutes = std::fmod(std::floor(clock / 100), 100);
  const double seconds = std::fmod(clock, 100);
  if (!day || year < 1000 || minutes > 59 || seconds >= 61) return std::nullopt;
  return *day + (3600 * std::floor(clock / 10000) + 60 * minutes + seconds) / 86400;
}

std::optional<TimeUnits> ParseTimeUnits(std::string_view units, std::string_view calendar) {
  static const std::map<std::string, Calendar> calendars = {
      {"", Calendar::kMixed},          {"standard", Calendar::kMixed},
      {"gregorian", Calendar::kMixed}, {"proleptic_gregorian", Calendar::kGregorian},
      {"julian", Calendar::kJulian},   {"noleap", Calendar::kNoLeap},
      {"365_day", Calendar::kNoLeap},  {"all_leap", Calendar::kAllLeap},
      {"366_day", Calendar::kAllLeap}, {"360_day", Calendar::k360Days}};
  static const std::map<std::string, double> per_day = {
      {"week", 1.0 / 7},      {"day", 1},      {"d", 1},
      {"hour", 24},           {"hr", 24},      {"h", 24},
      {"minute", 1440},       {"min", 1440},   {"second", 86400},
      {"sec", 86400},         {"s", 86400},    {"millisecond", 86400e3},
      {"msec", 86400e3},      {"ms", 86400e3}, {"microsecond", 86400e6},
      {"nanosecond", 86400e9}};
  constexpr std::string_view kSince = " since ";
  const std::string text = Lowercase(units);
  const std::size_t since = text.find(kSince);
  const auto kind = calendars.find(Lowercase(calendar));
  if (since == std::string::npos || kind == calendars.end()) return std::nullopt;
  std::string unit(Trim(std::string_view(text).substr(0, since)));
  if (unit.size() > 1 && unit.ends_with('s') && unit != "ms") unit.pop_back();
  const auto rate = per_day.find(unit);
  const auto origin = ParseInCalendar(Trim(units.substr(since + kSince.size())), 1, kind->second);
  if (rate == per_day.end() || !origin) return std::nullopt;
  return TimeUnits{rate->second, origin->days,
                   kind->second < Calendar::kNoLeap ? Calendar::kGregorian : kind->second};
}

}  // namespace hcov

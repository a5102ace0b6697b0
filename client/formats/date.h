#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace hcov {

enum class Calendar : std::uint8_t {
  kGregorian,  ///< Also before 1582, as in ISO 8601.
  kMixed,      ///< Julian before 15 October 1582: the default of CF.
  kJulian,
  // Models' calendars count days of their own, so their dates cannot be mixed with others.
  kNoLeap,
  kAllLeap,
  k360Days,
};

/// As CF has it.
std::string CalendarName(Calendar calendar);

/// Refuses times that count days in different ways. `what` names both.
void RequireSameCalendar(std::string_view what, Calendar first, Calendar second);

struct Date {
  double days = 0;  ///< Since 1970-01-01 00:00 UTC.
  bool has_clock = false;
  bool has_zone = false;
};

/// Whether text starts as a date in any order does, such as 2020-01-31 or 31/1/20.
bool LooksLikeDate(std::string_view text);
/// Whether it starts as 12:30 does.
bool LooksLikeClock(std::string_view text);

/// Reads 2020-01 or 2020-01-31, then optionally a time of day and a zone. The year must come first.
std::optional<Date> ParseDate(std::string_view text, Calendar calendar = Calendar::kGregorian);

/// ISO 8601 to the millisecond, for days since 1970-01-01.
std::string FormatDate(double days, Calendar calendar);

/// The days since 1970-01-01 of numbers such as 140630 or 20140630, and 93000 for 09:30:00.
std::optional<double> DaysOfStamp(double date, double clock);

/// What CF's "hours since 1900-01-01" means.
struct TimeUnits {
  double per_day = 1;
  double origin = 0;                         ///< In days since 1970-01-01 of its calendar.
  Calendar calendar = Calendar::kGregorian;  ///< That one for all that count real days.

  double ToDays(double value) const { return origin + value / per_day; }
};

/// Empty for an unknown calendar or a unit of no fixed length, such as months.
std::optional<TimeUnits> ParseTimeUnits(std::string_view units, std::string_view calendar);

}  // namespace hcov

#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace hcov {

/// What a cell of a text table holds.
struct Cell {
  enum class Kind : std::uint8_t {
    kNumber,
    kDecimalComma,  ///< A number if the comma is a decimal mark, such as 1,5.
    kMissing,       ///< Empty, NaN, NA and the like.
    kText,
  };
  Kind kind = Kind::kText;
  double value = 0;  ///< NaN if missing.

  bool is_number() const { return kind == Kind::kNumber || kind == Kind::kDecimalComma; }
};

/// Also takes a leading plus, a typographic minus and Fortran's D exponents, and separators of
/// thousands in a number that has decimals.
Cell ParseCell(std::string_view text);

/// A number with a decimal point, possibly infinite or NaN.
std::optional<double> ParseNumber(std::string_view text);

std::optional<std::int64_t> ParseInteger(std::string_view text);

/// The value that it would have had in single precision.
double ToSingle(double value);

/// Whether the comma of a number such as 1,234 could be a thousands separator.
bool CouldBeThousands(std::string_view text);

/// Whether text starts as a number does, so that it is more likely a mistyped one than a name.
bool StartsLikeNumber(std::string_view text);

}  // namespace hcov

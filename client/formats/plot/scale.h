#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "client/formats/plot/canvas.h"
#include "hcov/detail/matrix.h"

namespace hcov::plot {

struct Tick {
  double value = 0;
  std::string label;
};

/// The values along an axis or a colour bar.
struct Range {
  /// Covers the finite values, and a share `margin` more at each end. Never empty.
  static Range Of(ConstVectorRef values, double margin = 0);

  double span() const { return upper - lower; }
  double Fraction(double value) const { return (value - lower) / span(); }
  /// Round values, at most about `count` of them.
  std::vector<Tick> Ticks(int count) const;

  double lower = 0;
  double upper = 1;
};

/// The first two rise evenly in lightness, and the third is palest in its middle. All survive
/// colour blindness.
enum class Palette : std::uint8_t { kViridis, kMagma, kDiverging };

Colour ColourAt(Palette palette, double fraction);

struct ColourScale {
  /// Leaves out the extreme hundredths if they would take most of the colours. A field of both
  /// signs gets kDiverging in place of kViridis, with 0 in the middle.
  static ColourScale Of(ConstVectorRef values, Palette palette);

  Colour At(double value) const { return ColourAt(palette, range.Fraction(value)); }

  Palette palette = Palette::kViridis;
  Range range;
  bool capped = false;  ///< Some values lie outside the range.
};

}  // namespace hcov::plot

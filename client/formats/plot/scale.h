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

/// Both rise evenly in lightness, so they survive grey print and colour blindness.
enum class Palette : std::uint8_t { kViridis, kMagma };

Colour ColourAt(Palette palette, double fraction);

}  // namespace hcov::plot

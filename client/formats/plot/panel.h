#pragma once

#include <string>

#include "client/formats/plot/canvas.h"
#include "client/formats/plot/scale.h"

namespace hcov::plot {

inline constexpr int kLabelSize = 17;

struct Axis {
  std::string name;
  Range range;
  bool downwards = false;
};

/// A box with two axes.
struct Panel {
  Box box;
  Axis x;
  Axis y;

  double PixelX(double value) const { return box.left + x.range.Fraction(value) * box.width; }
  double PixelY(double value) const;

  /// Pixels needed to the left of the box, for the ticks and name of y.
  int LeftMargin() const;

  void DrawAxes(Canvas& canvas) const;
  /// `cells`, indexed by (x, y), fill the box. A pixel shows the mean of the cells in it.
  void DrawCells(Canvas& canvas, const Matrix& cells, const ColourScale& colours) const;
  /// `points` has the columns x, y and value.
  void DrawPoints(Canvas& canvas, const Matrix& points, const ColourScale& colours) const;
  /// Faint lines at the ticks of y.
  void DrawRules(Canvas& canvas) const;
  void DrawCurve(Canvas& canvas, ConstVectorRef xs, ConstVectorRef ys, Colour colour) const;
};

/// Pixels needed to the right of a colour bar of this height.
int ColourBarMargin(const ColourScale& colours, int height);
void DrawColourBar(Canvas& canvas, const Box& box, const ColourScale& colours);

}  // namespace hcov::plot

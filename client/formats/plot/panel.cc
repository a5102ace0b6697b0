#include "client/formats/plot/panel.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "client/formats/plot/font.h"

namespace hcov::plot {
namespace {

constexpr int kTickSize = 15;
constexpr int kTickLength = 5;
constexpr int kTickGap = 10;

std::vector<Tick> VerticalTicks(const Range& range, int height) { return range.Ticks(height / 42); }

int WidestLabel(const std::vector<Tick>& ticks) {
  Index widest = 0;
  for (const Tick& tick : ticks)
    widest = std::max(widest, RenderText(tick.label, kTickSize).rows());
  return static_cast<int>(widest);
}

std::vector<Tick> HorizontalTicks(const Range& range, int width) {
  const int spacing = std::max(55, WidestLabel(range.Ticks(width / 55)) + 24);
  return range.Ticks(width / spacing);
}

/// The first of the cells under a pixel, and how many there are.
std::pair<Index, Index> CellsUnder(Index pixel, Index pixels, Index cells) {
  if (cells <= pixels) return {(2 * pixel + 1) * cells / (2 * pixels), 1};
  const Index first = pixel * cells / pixels;
  return {first, (pixel + 1) * cells / pixels - first};
}

}  // namespace

double Panel::PixelY(double value) const {
  const double offset = y.range.Fraction(value) * box.height;
  return y.downwards ? box.top + offset : box.bottom() - offset;
}

int Panel::LeftMargin() const {
  return kTickGap + WidestLabel(VerticalTicks(y.range, box.height)) + 2 * kLabelSize;
}

void Panel::DrawAxes(Canvas& canvas) const {
  canvas.Outline(box);
  for (const Tick& tick : HorizontalTicks(x.range, box.width)) {
    const int at = static_cast<int>(std::ceil(PixelX(tick.value) - 0.5));
    canvas.Fill({at, box.bottom() + 1, 1, kTickLength}, kInk);
    canvas.Text(at, box.bottom() + 19, tick.label, kTickSize, Anchor::kCentre);
  }
  for (const Tick& tick : VerticalTicks(y.range, box.height)) {
    const int at = static_cast<int>(std::ceil(PixelY(tick.value) - 0.5));
    canvas.Fill({box.left - 1 - kTickLength, at, kTickLength, 1}, kInk);
    canvas.Text(box.left - kTickGap, at, tick.label, kTickSize, Anchor::kRight);
  }
  canvas.Text(box.left + box.width / 2, box.bottom() + 42, x.name, kLabelSize, Anchor::kCentre);
  canvas.Text(box.left - LeftMargin() + kLabelSize, box.top + box.height / 2, y.name, kLabelSize,
              Anchor::kCentreUpright);
}

void Panel::DrawCells(Canvas& canvas, const Matrix& cells, const ColourScale& colours) const {
  for (int row = 0; row < box.height; ++row) {
    const auto [j, down] = CellsUnder(row, box.height, cells.cols());
    const int at = y.downwards ? box.top + row : box.bottom() - 1 - row;
    for (int column = 0; column < box.width; ++column) {
      const auto [i, across] = CellsUnder(column, box.width, cells.rows());
      canvas.Blend(box.left + column, at, colours.At(cells.block(i, j, across, down).mean()));
    }
  }
}

void Panel::DrawPoints(Canvas& canvas, const Matrix& points, const ColourScale& colours) const {
  canvas.Fill(box, {232, 234, 238});  // Both ends of a palette stand out from grey.
  const double spacing = std::sqrt(box.width * box.height / static_cast<double>(points.rows() + 1));
  const double radius = std::clamp(0.6 * spacing, 1.2, 6.0);
  for (const auto& point : points.rowwise()) {
    const double column = PixelX(point[0]);
    const double row = PixelY(point[1]);
    if (std::isfinite(column + row)) canvas.Disc(column, row, radius, colours.At(point[2]));
  }
}

void Panel::DrawRules(Canvas& canvas) const {
  for (const Tick& tick : VerticalTicks(y.range, box.height)) {
    const int at = static_cast<int>(std::ceil(PixelY(tick.value) - 0.5));
    canvas.Fill({box.left, at, box.width, 1}, {226, 228, 232});
  }
}

void Panel::DrawCurve(Canvas& canvas, ConstVectorRef xs, ConstVectorRef ys, Colour colour) const {
  constexpr Index kMostMarkers = 60;
  Indices order = AllIndices(xs.size());
  std::ranges::sort(order, [&](Index a, Index b) { return xs[a] < xs[b]; });
  Eigen::Vector2d last(PixelX(xs[order[0]]), PixelY(ys[order[0]]));
  // What a column of pixels already shows is not drawn again, so that dense data stay quick.
  Range drawn = {last.y(), last.y()};
  for (const Index i : order) {
    const Eigen::Vector2d next(PixelX(xs[i]), PixelY(ys[i]));
    if (!next.allFinite() || !last.allFinite()) continue;
    if (std::floor(next.x()) != std::floor(last.x())) {
      drawn = {next.y(), next.y()};
    } else if (next.y() > drawn.lower && next.y() < drawn.upper) {
      last = next;
      continue;
    }
    drawn = {std::min(drawn.lower, next.y()), std::max(drawn.upper, next.y())};
    const int steps = 1 + static_cast<int>((next - last).norm() * 1.5);
    for (int step = 1; step <= steps; ++step) {
      const Eigen::Vector2d at = last + (next - last) * step / steps;
      canvas.Disc(at.x(), at.y(), 1, colour);
    }
    if (xs.size() <= kMostMarkers) canvas.Disc(next.x(), next.y(), 3.5, colour);
    last = next;
  }
}

int ColourBarMargin(const ColourScale& colours, int height) {
  return kTickGap + WidestLabel(VerticalTicks(colours.range, height));
}

void DrawColourBar(Canvas& canvas, const Box& box, const ColourScale& colours) {
  for (int row = 0; row < box.height; ++row) {
    canvas.Fill({box.left, box.bottom() - 1 - row, box.width, 1},
                ColourAt(colours.palette, (row + 0.5) / box.height));
  }
  canvas.Outline(box);
  for (const Tick& tick : VerticalTicks(colours.range, box.height)) {
    const int at = box.bottom() - static_cast<int>(colours.range.Fraction(tick.value) * box.height);
    canvas.Fill({box.right() + 1, at, kTickLength, 1}, kInk);
    canvas.Text(box.right() + kTickGap, at, tick.label, kTickSize, Anchor::kLeft);
  }
}

}  // namespace hcov::plot

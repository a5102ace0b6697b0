#include "client/formats/plot/plot.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <functional>

#include "client/formats/plot/font.h"
#include "client/formats/plot/panel.h"

namespace hcov::plot {
namespace {

constexpr int kTitleSize = 22;
constexpr int kTitleHeight = 64;
constexpr int kCaptionHeight = 30;
constexpr int kBottomMargin = 66;
constexpr int kGap = 28;
constexpr int kSlices = 3;
/// These stay apart under colour blindness.
constexpr std::array<Colour, 6> kLines = {
    {{44, 98, 160}, {213, 94, 0}, {0, 158, 115}, {204, 121, 167}, {230, 159, 0}, {86, 180, 233}}};

/// The axes across, up and normal to each row of slices.
constexpr std::array<std::array<int, 3>, 3> kViews = {{{0, 1, 2}, {0, 2, 1}, {1, 2, 0}}};

struct Map {
  Panel panel;
  std::string caption;
  std::function<void(Canvas&, const Panel&, const ColourScale&)> draw;
};
using MapRows = std::vector<std::vector<Map>>;

std::vector<Axis> NameAxes(const std::vector<Range>& ranges, const Style& style) {
  std::vector<Axis> axes;
  for (std::size_t a = 0; a < ranges.size(); ++a) axes.push_back({{"xyz"[a]}, ranges[a]});
  if (axes.size() == 1) return axes;
  if (style.lonlat) {
    axes[0].name = "longitude";
    axes[1].name = "latitude";
  } else if (style.depth) {
    axes.back() = {"depth", ranges.back(), true};
  }
  return axes;
}

/// Gives all axes one scale, except that one too short to read is stretched and marked so.
Panel MakePanel(const std::vector<Axis>& axes, int across, int up) {
  constexpr int kShortest = 48;
  const double longest_side = axes.size() == 2 ? 760 : 340;
  double longest = 0;
  for (const Axis& axis : axes) longest = std::max(longest, axis.range.span());
  const auto fit = [&](Axis& axis) {
    const double pixels = axis.range.span() / longest * longest_side;
    if (pixels >= kShortest) return static_cast<int>(std::lround(pixels));
    axis.name += " (stretched)";
    return 3 * kShortest;
  };
  Panel panel = {{}, axes[across], axes[up]};
  panel.box.width = fit(panel.x);
  panel.box.height = fit(panel.y);
  return panel;
}

/// Places the maps in aligned columns, and returns the box around all their panels.
Box Arrange(MapRows& rows) {
  int margin = 0;
  int width = 0;
  for (const auto& row : rows) {
    margin = std::max(margin, row[0].panel.LeftMargin());
    width = std::max(width, row[0].panel.box.width);
    for (const Map& map : row) {
      width = std::max(width, static_cast<int>(RenderText(map.caption, kLabelSize).rows()));
    }
  }
  const int caption = rows[0][0].caption.empty() ? 0 : kCaptionHeight;
  Box all = {kGap / 2 + margin, kTitleHeight + caption, 0, 0};
  int top = all.top;
  for (auto& row : rows) {
    int left = all.left;
    for (Map& map : row) {
      map.panel.box.left = left + (width - map.panel.box.width) / 2;
      map.panel.box.top = top;
      all.width = std::max(all.width, left + width - all.left);
      left += width + kGap + margin;
    }
    all.height = row[0].panel.box.bottom() - all.top;
    top = all.bottom() + kBottomMargin + caption;
  }
  return all;
}

/// A canvas with the title over the middle of `content`, as far as the edges allow.
Canvas TitledCanvas(const std::string& title, const Box& content, int width, int height) {
  const int half = static_cast<int>(RenderText(title, kTitleSize).rows()) / 2 + kGap / 2;
  const int middle = std::max(content.left + content.width / 2, half);
  Canvas canvas(std::max(width, middle + half), height);
  canvas.Text(middle, kTitleHeight / 2, title, kTitleSize, Anchor::kCentre);
  return canvas;
}

void MarkSites(Canvas& canvas, const Panel& panel, const Style& style) {
  constexpr Index kMostMarks = 3000;
  if (style.sites.cols() != 2 || style.sites.rows() > kMostMarks) return;
  const double radius = style.sites.rows() > 300 ? 1 : 2.5;
  const Range& across = panel.x.range;
  const Range& up = panel.y.range;
  for (const auto& site : style.sites.rowwise()) {
    const double turns = style.lonlat ? std::floor((site[0] - across.lower) / 360) : 0;
    const double x = site[0] - 360 * turns;
    if (x < across.lower || x > across.upper || site[1] < up.lower || site[1] > up.upper) continue;
    // White in a dark ring shows on every colour.
    canvas.Disc(panel.PixelX(x), panel.PixelY(site[1]), radius + 1, kInk);
    canvas.Disc(panel.PixelX(x), panel.PixelY(site[1]), radius, {255, 255, 255});
  }
}

std::string DrawMaps(MapRows rows, ConstVectorRef values, const Style& style) {
  const ColourScale colours = ColourScale::Of(values, style.palette);
  const std::string title = style.title + (colours.capped ? " (extremes capped)" : "");
  const Box all = Arrange(rows);
  const Box bar = {all.right() + kGap, all.top, 22, std::clamp(all.height, 160, 760)};
  Canvas canvas =
      TitledCanvas(title, all, bar.right() + ColourBarMargin(colours, bar.height) + kGap,
                   std::max(all.bottom() + kBottomMargin, bar.bottom() + kGap));
  for (const auto& row : rows) {
    for (const auto& [panel, caption, draw] : row) {
      draw(canvas, panel, colours);
      MarkSites(canvas, panel, style);
      panel.DrawAxes(canvas);
      canvas.Text(panel.box.left + panel.box.width / 2, panel.box.top - kCaptionHeight / 2, caption,
                  kLabelSize, Anchor::kCentre);
    }
  }
  DrawColourBar(canvas, bar, colours);
  return canvas.EncodePng();
}

std::string DrawCurve(const Axis& x, ConstVectorRef xs, ConstVectorRef ys, const Style& style) {
  Panel panel = {{0, kTitleHeight, 860, 440}, x, {"", Range::Of(ys, 0.05)}};
  panel.box.left = panel.LeftMargin();
  Canvas canvas = TitledCanvas(style.title, panel.box, panel.box.right() + 2 * kGap,
                               panel.box.bottom() + kBottomMargin);
  panel.DrawRules(canvas);
  panel.DrawCurve(canvas, xs, ys, kLines[0]);
  panel.DrawAxes(canvas);
  return canvas.EncodePng();
}

Map CellMap(Panel panel, std::string caption, Matrix cells) {
  return {std::move(panel), std::move(caption),
          [cells = std::move(cells)](Canvas& canvas, const Panel& at, const ColourScale& colours) {
            at.DrawCells(canvas, cells, colours);
          }};
}

Map PointMap(Panel panel, std::string caption, Matrix points) {
  return {
      std::move(panel), std::move(caption),
      [points = std::move(points)](Canvas& canvas, const Panel& at, const ColourScale& colours) {
        at.DrawPoints(canvas, points, colours);
      }};
}

/// A coordinate to a thousandth of its axis.
std::string Coordinate(const Axis& axis, double value) {
  const double digits = std::ceil(std::log10(std::abs(value) / axis.range.span() + 1e-3)) + 3;
  return fmt::format("{:.{}g}", value, static_cast<int>(std::fmin(std::fmax(digits, 4), 15)));
}

MapRows SliceGrid(const Grid& grid, const std::vector<Axis>& axes, ConstVectorRef values) {
  using Stride = Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>;
  const std::vector<GridAxis>& sizes = grid.axes();
  const std::array<Index, 3> steps = {1, sizes[0].cells, sizes[0].cells * sizes[1].cells};
  MapRows rows;
  for (const auto [across, up, normal] : kViews) {
    rows.emplace_back();
    const Index count = std::min<Index>(kSlices, sizes[normal].cells);
    for (Index slice = 0; slice < count; ++slice) {
      const Index cell = (2 * slice + 1) * sizes[normal].cells / (2 * count);
      const Eigen::Map<const Matrix, 0, Stride> cells(values.data() + cell * steps[normal],
                                                      sizes[across].cells, sizes[up].cells,
                                                      Stride(steps[up], steps[across]));
      const Axis& axis = axes[normal];
      rows.back().push_back(
          CellMap(MakePanel(axes, across, up),
                  axis.name + " = " + Coordinate(axis, sizes[normal].centre(cell)), cells));
    }
  }
  return rows;
}

/// Each slab holds the points in a third of the range of its axis.
MapRows SlicePoints(ConstMatrixRef points, const std::vector<Axis>& axes, ConstVectorRef values) {
  MapRows rows;
  for (const auto [across, up, normal] : kViews) {
    rows.emplace_back();
    const Axis& axis = axes[normal];
    const double thickness = axis.range.span() / kSlices;
    for (int slab = 0; slab < kSlices; ++slab) {
      const double from = axis.range.lower + slab * thickness;
      const double to = axis.range.lower + (slab + 1) * thickness;
      Indices inside;
      for (Index i = 0; i < points.rows(); ++i) {
        if (points(i, normal) >= from && points(i, normal) < to) inside.push_back(i);
      }
      Matrix shown(std::ssize(inside), 3);
      for (Index row = 0; row < shown.rows(); ++row) {
        const Index i = inside[row];
        shown.row(row) << points(i, across), points(i, up), values[i];
      }
      rows.back().push_back(PointMap(
          MakePanel(axes, across, up),
          fmt::format("{} from {} to {}", axis.name, Coordinate(axis, from), Coordinate(axis, to)),
          std::move(shown)));
    }
  }
  return rows;
}

}  // namespace

std::string PlotGrid(const Grid& grid, ConstVectorRef values, const Style& style) {
  std::vector<Range> ranges;
  for (const GridAxis& axis : grid.axes()) ranges.push_back({axis.lower, axis.upper});
  const std::vector<Axis> axes = NameAxes(ranges, style);
  if (axes.size() == 1) return DrawCurve(axes[0], grid.Centres().col(0), values, style);
  if (axes.size() == 3) return DrawMaps(SliceGrid(grid, axes, values), values, style);
  const Eigen::Map<const Matrix> cells(values.data(), grid.axes()[0].cells, grid.axes()[1].cells);
  return DrawMaps({{CellMap(MakePanel(axes, 0, 1), "", cells)}}, values, style);
}

std::string PlotPoints(ConstMatrixRef points, ConstVectorRef values, const Style& style) {
  std::vector<Range> ranges;
  for (Index a = 0; a < std::min<Index>(points.cols(), 3); ++a) {
    ranges.push_back(Range::Of(points.col(a), 0.03));
  }
  const std::vector<Axis> axes = NameAxes(ranges, style);
  if (axes.size() == 1) return DrawCurve(axes[0], points.col(0), values, style);
  if (axes.size() == 3) return DrawMaps(SlicePoints(points, axes, values), values, style);
  Matrix shown(points.rows(), 3);
  shown.leftCols(2) = points;
  shown.col(2) = values;
  return DrawMaps({{PointMap(MakePanel(axes, 0, 1), "", std::move(shown))}}, values, style);
}

std::string PlotVariogram(const Matrix& lags, const Matrix& semivariances, const Matrix& curves,
                          const std::vector<std::string>& names, const std::string& title) {
  const auto from_zero = [](double upper) { return Range{0, upper > 0 ? 1.05 * upper : 1}; };
  const double top = std::max(Range::Of(semivariances.reshaped()).upper,
                              curves.size() > 0 ? curves.rightCols(lags.cols()).maxCoeff() : 0);
  const double reach =
      curves.size() > 0 ? curves.col(0).maxCoeff() : Range::Of(lags.reshaped()).upper;
  Panel panel = {{0, kTitleHeight, 720, 440},
                 {"distance", from_zero(reach)},
                 {"semivariance", from_zero(top)}};
  panel.box.left = panel.LeftMargin();
  constexpr int kLegendWidth = 120;
  Canvas canvas = TitledCanvas(title, panel.box,
                               panel.box.right() + 2 * kGap + (names.empty() ? 0 : kLegendWidth),
                               panel.box.bottom() + kBottomMargin);
  panel.DrawRules(canvas);
  for (Index d = 0; d < lags.cols(); ++d) {
    const Colour colour = kLines.at(d % kLines.size());
    if (curves.size() > 0) panel.DrawCurve(canvas, curves.col(0), curves.col(1 + d), colour);
    for (Index bin = 0; bin < lags.rows(); ++bin) {
      if (std::isnan(lags(bin, d))) continue;
      canvas.Disc(panel.PixelX(lags(bin, d)), panel.PixelY(semivariances(bin, d)), 4.5, colour);
    }
    if (names.empty()) continue;
    const int y = panel.box.top + 14 + kGap * static_cast<int>(d);
    canvas.Disc(panel.box.right() + kGap, y, 4.5, colour);
    canvas.Text(panel.box.right() + kGap + 12, y, names[d], kLabelSize, Anchor::kLeft);
  }
  panel.DrawAxes(canvas);
  return canvas.EncodePng();
}

std::string PlotRows(ConstVectorRef values, const Style& style) {
  const Vector rows = Vector::LinSpaced(values.size(), 1, static_cast<double>(values.size()));
  return DrawCurve({"unknown", Range::Of(rows, 0.02)}, rows, values, style);
}

}  // namespace hcov::plot

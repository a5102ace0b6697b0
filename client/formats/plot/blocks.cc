#include "client/formats/plot/blocks.h"

#include <algorithm>
#include <cmath>

#include "client/formats/plot/panel.h"

namespace hcov::plot {
namespace {

constexpr int kSide = 768;
constexpr int kGap = 24;
constexpr int kTitleSize = 21;
constexpr int kRankSize = 13;
constexpr Colour kDense = {214, 69, 65};
constexpr Colour kFiner = {214, 217, 223};
constexpr Colour kWhite = {255, 255, 255};

/// At least a pixel each way, so that a thin near field stays visible.
Box Place(const Panel& panel, const MatrixBlock& block) {
  const auto pixel = [&](Index at) {
    const double fraction = std::clamp(panel.x.range.Fraction(static_cast<double>(at)), 0.0, 1.0);
    return static_cast<int>(std::lround(fraction * kSide));
  };
  const int left = std::min(pixel(block.column), kSide - 1);
  const int top = std::min(pixel(block.row), kSide - 1);
  return {panel.box.left + left, panel.box.top + top,
          std::max(1, pixel(block.column + block.columns) - left),
          std::max(1, pixel(block.row + block.rows) - top)};
}

void DrawBlock(Canvas& canvas, const Box& box, std::optional<Index> rank,
               const ColourScale& colours) {
  canvas.Fill(box, rank ? colours.At(static_cast<double>(*rank)) : kDense);
  if (std::min(box.width, box.height) < 4) return;
  for (int x = box.left; x < box.right(); ++x) canvas.Blend(x, box.top, kWhite, 0.55);
  for (int y = box.top + 1; y < box.bottom(); ++y) canvas.Blend(box.left, y, kWhite, 0.55);
  if (!rank || std::min(box.width, box.height) < 68) return;
  const int x = box.left + box.width / 2;
  const int y = box.top + box.height / 2;
  canvas.Fill({x - 17, y - 9, 35, 19}, kWhite);
  canvas.Text(x, y, std::to_string(*rank), kRankSize, Anchor::kCentre);
}

void DrawKey(Canvas& canvas, int left, int top, Colour colour, std::string_view label) {
  const Box box = {left, top, 22, 22};
  canvas.Fill(box, colour);
  canvas.Outline(box);
  canvas.Text(box.right() + 10, top + 11, label, kLabelSize, Anchor::kLeft);
}

}  // namespace

std::string PlotBlocks(const std::vector<MatrixBlock>& blocks, const std::string& title) {
  Index size = 1;
  Index largest = 1;
  for (const MatrixBlock& block : blocks) {
    size = std::max({size, block.row + block.rows, block.column + block.columns});
    largest = std::max(largest, block.rank.value_or(0));
  }
  const Range all = {0, static_cast<double>(size)};
  Panel panel = {{0, 56, kSide, kSide},
                 {"column, in the order of the tree", all},
                 {"row", all, /*downwards=*/true}};
  panel.box.left = kGap / 2 + panel.LeftMargin();
  const ColourScale colours = {Palette::kViridis, {0, static_cast<double>(largest)}};

  const Box& box = panel.box;
  Canvas canvas(box.right() + 140, box.bottom() + 64);
  canvas.Text(box.left + kSide / 2, box.top / 2, title, kTitleSize, Anchor::kCentre);
  canvas.Fill(box, kFiner);
  for (const bool dense : {false, true}) {
    for (const MatrixBlock& block : blocks) {
      if (block.rank.has_value() == dense) continue;
      const MatrixBlock mirror = {block.column, block.row, block.columns, block.rows, block.rank};
      DrawBlock(canvas, Place(panel, block), block.rank, colours);
      DrawBlock(canvas, Place(panel, mirror), block.rank, colours);
    }
  }
  panel.DrawAxes(canvas);

  const int left = box.right() + kGap;
  canvas.Text(left, box.top + 10, "rank", kLabelSize, Anchor::kLeft);
  DrawColourBar(canvas, {left, box.top + 32, 22, kSide - 130}, colours);
  DrawKey(canvas, left, box.bottom() - 60, kDense, "dense");
  DrawKey(canvas, left, box.bottom() - 22, kFiner, "finer");
  return canvas.EncodePng();
}

}  // namespace hcov::plot
